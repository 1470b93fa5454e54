"""Redraw hard-clipped peaks.

Clipping leaves every other sample exact, and says that a clipped one lay beyond the plateau. Among the waveforms that
agree with this, EM looks for a sparse spectrum: a Wiener filter whose noise level falls, then the constraints again.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.codecs.stft import istft, stft

WINDOW, HOP = 8192, 4096
STEPS, MOMENTUM = 50, 0.9
FIRST_NOISE, LAST_NOISE = 0.3, 0.003  # relative to the plateau
TRUST = 0.85  # a sparse spectrum has holes where the breath was; what is left of the recording fills them
PLATEAU_WIDTH = 0.03  # resampling leaves a ripple on it
LEAST_EXCESS = 6.0  # of samples on the plateau, over any lower amplitude; a steady sine reaches 4


def plateau(mono: Array) -> Array:
    """The amplitude above which samples were clipped, or infinity."""
    near_top = mono > 0.85 * mono.max()
    centre = jnp.sum(mono * near_top) / jnp.maximum(near_top.sum(), 1)
    for width in (2 * PLATEAU_WIDTH, PLATEAU_WIDTH / 2):
        inside = jnp.abs(mono - centre) <= width * centre
        centre = jnp.sum(mono * inside) / jnp.maximum(inside.sum(), 1)
    lower = jnp.arange(0.5, 0.9, PLATEAU_WIDTH)[:, None] * centre
    busiest = jnp.sum(jnp.abs(mono[None] - lower) <= PLATEAU_WIDTH / 2 * centre, axis=1).max()
    clipped = (centre > 0) & (busiest > 0) & (inside.sum() > LEAST_EXCESS * (busiest + 5))
    return jnp.where(clipped, centre * (1 - PLATEAU_WIDTH / 2), jnp.inf)


def _smoothed(power: Array) -> Array:
    """Over neighbouring frames and bins, so that no lone bin is kept or dropped: that would be heard as a chirp."""
    padded = jnp.pad(power, ((1, 1), (2, 2)))
    magnitude = jnp.sqrt((padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4)
    for _ in range(2):
        magnitude = (magnitude[:, :-2] + magnitude[:, 1:-1] + magnitude[:, 2:]) / 3
    return magnitude**2


def restore_peaks(mono: Array) -> Array:
    """Gives `mono` itself back where it has no plateau."""
    top, bottom = plateau(mono), plateau(-mono)
    scale = jnp.minimum(top, bottom)

    def redraw() -> Array:
        signal = mono / scale
        low = jnp.where(mono < -bottom, -jnp.inf, jnp.minimum(signal, top / scale))
        high = jnp.where(mono > top, jnp.inf, jnp.maximum(signal, -bottom / scale))

        def step(carry: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], None]:
            guess, previous = carry
            spectrum = stft(guess, WINDOW, HOP)
            variance = _smoothed(spectrum.real**2 + spectrum.imag**2)
            consistent = jnp.clip(istft(spectrum * (variance / (variance + noise)), HOP, len(mono)), low, high)
            return (consistent + MOMENTUM * (consistent - previous), consistent), None

        noises = (np.geomspace(FIRST_NOISE, LAST_NOISE, STEPS, dtype=np.float32) * WINDOW / 8) ** 2
        sparse = jax.lax.scan(step, (signal, signal), jnp.asarray(noises))[0][1] * scale
        return mono + TRUST * (sparse - mono)

    return jax.lax.cond(jnp.isfinite(scale), redraw, lambda: mono)
