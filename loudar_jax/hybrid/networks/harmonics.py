"""The harmonic series that best fits each frame of a mel latent. A convolution is too narrow to see one."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import project
from loudar_jax.codecs import mel
from loudar_jax.codecs.interpolation import nearness

_PITCHES = np.geomspace(65, 1100, 196)  # hertz, an eighth of a tone apart
_LOBE_HERTZ, _DRIFT = 14, 0.006  # a partial is as wide as the window makes it, or as a pitch moves within one
_ENVELOPE_BANDS = 9
_DEPTH = 3.5  # under a frame's peak: 45 dB
_SHARPNESS = 4


@cache
def _to_ripple() -> np.ndarray:
    nearby = nearness(mel.BANDS, _ENVELOPE_BANDS)
    return (np.eye(mel.BANDS) - nearby / nearby.sum(axis=0)).astype(np.float32)


@cache
def _combs() -> tuple[np.ndarray, np.ndarray]:
    """For each pitch, the ripple of its series, and a filter that looks for it and trusts the low partials most."""
    pitch, hertz, bank = _PITCHES[:, None], mel.BIN_HERTZ, mel.bands_to_bins()
    off, spread = hertz - np.maximum(np.round(hertz / pitch), 1) * pitch, np.hypot(_LOBE_HERTZ, _DRIFT * hertz)
    power = (np.exp(-0.5 * (off / spread) ** 2) * _LOBE_HERTZ / spread) @ bank.T / bank.sum(axis=1)
    combs = np.log(power + 0.01) / mel.LOG_SCALE @ _to_ripple()
    filters = combs / np.sqrt(1 + mel.BAND_HERTZ / 800)
    return combs.astype(np.float32), (filters.T / np.linalg.norm(filters, axis=1)).astype(np.float32)


def ripple(z: Array) -> Array:
    """A latent without its spectral envelope."""
    return project(z, jnp.asarray(_to_ripple()))


def likely_comb(z: Array) -> Array:
    """The ripple that each frame's likeliest pitches would give. It fades where no pitch stands out."""
    combs, filters = map(jnp.asarray, _combs())
    fit = project(ripple(jnp.maximum(z, z.max(axis=1, keepdims=True) - _DEPTH)), filters)
    fit = jnp.pad(fit, ((1, 1), (0, 0)), mode="edge")
    return project(jax.nn.softmax(_SHARPNESS * (fit[1:-1] / 2 + (fit[2:] + fit[:-2]) / 4)), combs)
