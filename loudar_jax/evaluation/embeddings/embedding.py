"""The interface that every embedding has."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loudar_jax.audio.channels import mix_down
from loudar_jax.audio.level import loudest_rms
from loudar_jax.audio.resampling import fit_length, resample

_LEVEL = 10 ** (-18 / 20)
_SHORTEST_SECONDS = 1  # convolutional models pool a shorter clip down to nothing


@dataclass(frozen=True)
class Embedding:
    """`embed` maps float32 (channels, samples) at `rate` to one vector. It may change its argument.

    `fingerprint` names the weights and the recipe: cached vectors are reused only while it stays the same.
    """

    name: str
    fingerprint: str
    rate: int
    embed: Callable[[np.ndarray], np.ndarray]
    stereo: bool = False

    def __call__(self, audio: np.ndarray, rate: int) -> np.ndarray:
        """The vector of (samples,) or (samples, channels) audio. Its level makes no difference."""
        audio = audio.reshape(len(audio), -1)
        if not self.stereo or audio.shape[1] != 2:
            audio = np.repeat(mix_down(audio)[:, None], 2 if self.stereo else 1, axis=1)
        audio = resample(audio, rate, self.rate)
        audio = audio * np.float32(_LEVEL / max(loudest_rms(audio, self.rate), 1e-20))
        audio = fit_length(audio, max(len(audio), _SHORTEST_SECONDS * self.rate))
        return np.asarray(self.embed(np.ascontiguousarray(audio.T)), np.float32).ravel()
