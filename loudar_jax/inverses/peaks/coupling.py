"""Undo the coupling capacitor that follows a distorting circuit: a first-order high pass, which tilts its plateaus."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.inverses.likelihood import TINY, mean_over

MOST_RUMBLE = 1.5  # in RMS: undoing a high pass that raises the level by more has only amplified rumble
LEAST_LEVELLING = 1.1  # the factor by which undoing a high pass must sharpen the histogram of the peaks
_CUTOFFS = np.r_[0, np.geomspace(2, 100, 10)].astype(np.float32)  # hertz
_REFINEMENTS = np.array([1.25, 1.11, 1.05, 1.025, 1.012], np.float32)
_LEAK_HERTZ, _DRIFT_HERTZ = 0.1, 20
_RUN = 256  # samples that are summed at once


def uncoupler(mono: Array, live: Array, rate: int) -> Callable[[Array], Array]:
    """Make a function that undoes the high pass, given its cutoff. A cutoff of 0 changes nothing."""
    centred = (mono - mean_over(mono, live)) * live
    leak = np.exp(np.arange(1, _RUN + 1, dtype=np.float32) * (-2 * np.pi * _LEAK_HERTZ / rate))

    def integrate(total: Array, run: Array) -> tuple[Array, Array]:
        return (totals := total * leak + run)[-1], totals

    runs = jnp.cumsum(jnp.pad(centred, (0, -len(mono) % _RUN)).reshape(-1, _RUN) / leak[None], axis=1) * leak[None]
    total = (jax.lax.scan(integrate, jnp.float32(0), runs)[1].ravel()[: len(mono)] - centred) * live
    return lambda hz: jnp.where(hz > 0, centred - total * jnp.expm1(-2 * np.pi * (hz - _LEAK_HERTZ) / rate), mono)


def coupling_cutoff(mono: Array, rate: int) -> Array:
    """The high pass whose inverse best levels the tilted tops of the loudest second, or 0 if none does."""
    seconds = jnp.pad(mono, (0, -len(mono) % rate)).reshape(-1, rate)
    spreads = seconds.std(axis=1) * seconds[:, -8:].any(axis=1)
    uncoupled = uncoupler(seconds[spreads.argmax()], jnp.ones(rate), rate)

    @jax.vmap
    def sharpness(cutoff: Array) -> Array:
        audio = uncoupled(cutoff)[::2]
        steps = jnp.abs(jnp.rint((audio - audio.mean()) * (40 / (audio.std() + TINY))).astype(int) + 200)
        counts = jnp.bincount(steps, length=400).astype(jnp.float32)
        return (jnp.sum(counts[:176] ** 2) + jnp.sum(counts[225:] ** 2)) * (audio.std() <= MOST_RUMBLE * spreads.max())

    def refined(best: Array, step: Array) -> tuple[Array, None]:
        return (near := jnp.stack([best / step, best, best * step]))[sharpness(near).argmax()], None

    coarse = sharpness(cutoffs := jnp.asarray(_CUTOFFS))
    best = jax.lax.scan(refined, cutoffs[coarse.argmax()], jnp.asarray(_REFINEMENTS))[0]
    return best * (coarse.max() > LEAST_LEVELLING * coarse[0])


def without_drift(mono: Array, live: Array, rate: int) -> Array:
    """Remove the slow drift that undoing a high pass leaves."""
    size = len(mono) + len(mono) // 8  # so that the ends do not meet
    low_pass = 1 / (1 + (jnp.arange(size // 2 + 1) * (rate / size / _DRIFT_HERTZ)) ** 4)
    drift, weight = jnp.fft.irfft(jnp.fft.rfft(jnp.stack([mono, live]), size) * low_pass[None], size)[:, : len(mono)]
    return (mono - drift / weight.clip(0.1)) * live
