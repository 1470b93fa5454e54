"""The interface that every embedding has, and the default one, which needs no weights."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from loudar_jax.audio.samples import fit_length, loudest_rms, mix_down, resample
from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.metrics import RATE, mel_levels
from loudar_jax.priors.downloads import cache_folder
from loudar_jax.storage.atomic import atomic_file

_LEVEL = 10 ** (-18 / 20)
_SHORTEST_SECONDS = 1  # convolutional models pool a shorter clip down to nothing

_CACHE_FORMAT = 1

_BANDS, _RANGE_DB = 32, 70
_LAGS = (1, 4, 16)  # 16, 64 and 256 ms: attacks, decays, and the gaps that reverb and echoes fill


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


def cached_vector(embedding: Embedding, audio: np.ndarray, rate: int) -> np.ndarray:
    """Embed, with a cache on disk that is keyed by the audio's samples and the model's weights."""
    digest = hashlib.sha256(f"{embedding.fingerprint} {rate} {audio.shape} {audio.dtype}".encode())
    digest.update(np.ascontiguousarray(audio).data)
    key = digest.hexdigest()
    path = cache_folder() / f"embeddings-{_CACHE_FORMAT}" / key[:2] / f"{key[2:]}.npy"
    # The cache only saves time: a damaged entry is computed again, and a read-only disk is no failure.
    with suppress(OSError, ValueError, EOFError):
        return np.load(path, allow_pickle=False)
    vector = embedding(audio, rate)
    if np.isfinite(vector).all():
        with suppress(LoudarError), atomic_file(path) as temporary:
            np.save(temporary, vector)
    return vector


def _mel_statistics(audio: np.ndarray) -> np.ndarray:
    """How loud each band is, and how its level moves."""
    power = 10 ** (mel_levels(audio[0]) / 10)
    levels = 10 * np.log10(power.reshape(len(power), _BANDS, -1).sum(axis=2))
    levels = np.maximum(levels - levels.max(), -_RANGE_DB)
    spectrum = levels.mean(axis=0)
    statistics = [spectrum - spectrum.mean(), levels.std(axis=0)]
    for lag in _LAGS:
        change = levels[lag:] - levels[:-lag]
        rises_and_falls = np.maximum(change, 0), np.minimum(change, 0)
        statistics += [np.sqrt(np.mean(part**2, axis=0)) for part in rises_and_falls]
    return np.concatenate(statistics)


MEL_STATS = Embedding("mel-stats", "mel-stats 1", RATE, _mel_statistics)
