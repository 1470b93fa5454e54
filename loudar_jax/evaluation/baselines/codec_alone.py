"""The codec alone: what a system that found the clean latent exactly would give. It is every prior's ceiling."""

import jax
import numpy as np
from jax import Array

from loudar_jax.audio.samples import fit_length, loudest_rms, mix_down, resample
from loudar_jax.codecs.codec import Codec
from loudar_jax.priors.prior import Prior

_FRAMES_STEP = 16  # clips of nearly one length share a compiled program


def codec_alone(prior: Prior, clean: np.ndarray, distorted: np.ndarray, rate: int, seed: int = 0) -> np.ndarray:
    """Decode the clean clip's latent. Both clips are (samples,) or (samples, channels); the result is mono.

    M2L ignores the distorted clip. A codec that keeps the phase filters it, so that for mel this is the ideal mask.
    """
    codec, level = prior.codec, 10 ** (prior.level_db / 20)
    pair = [resample(mix_down(audio), rate, prior.sample_rate) for audio in (clean, distorted)]
    length = len(pair[0])
    gains = [np.float32(level / max(loudest_rms(mono, prior.sample_rate), 1e-20)) for mono in pair]
    # A spare frame at each end, where M2L fades.
    padded = codec.samples_for(-(-(length // codec.hop + 4) // _FRAMES_STEP) * _FRAMES_STEP)
    pair = [
        fit_length(np.pad(mono[:length] * gain, (codec.hop, 0)), padded) for mono, gain in zip(pair, gains, strict=True)
    ]
    decoded = np.asarray(_round_trip(codec, jax.random.key(seed), *pair))[codec.hop : codec.hop + length]
    return fit_length(resample(decoded / gains[0], prior.sample_rate, rate), len(clean))


@jax.jit
def _round_trip(codec: Codec, key: Array, clean: Array, distorted: Array) -> Array:
    return codec.decode(codec.encode(clean), key, reference=distorted)
