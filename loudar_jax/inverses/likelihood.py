"""The likelihood that the stages share: the dry take is Gaussian in each STFT bin, with a variance of its own."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.codecs.stft import stft

FLOOR = 1e-9  # of a bin's power, over the mean of all: 90 dB down
TINY = 1e-20


def power(spectra: Any) -> Any:
    return spectra.real**2 + spectra.imag**2


def spectrogram(mono: Array, window: int, hop: int) -> Array:
    return power(stft(mono, window, hop))


def floor_of(powers: Array) -> Array:
    return FLOOR * powers.mean() + TINY


def smoothed(x: Array, reach: int, axis: int = -1) -> Array:
    """The mean over `reach` places on each side, with the ends repeated."""
    axis %= x.ndim
    padded = jnp.pad(x, [(reach, reach) if each == axis else (0, 0) for each in range(x.ndim)], mode="edge")
    shifts = (jax.lax.slice_in_dim(padded, k, k + x.shape[axis], axis=axis) for k in range(2 * reach + 1))
    return reduce(jnp.add, shifts) / (2 * reach + 1)


def widened(x: Array, reach: int) -> Array:
    """The running maximum over `reach` places on each side, along the last axis."""
    return jax.lax.reduce_window(x, -jnp.inf, jax.lax.max, (*[1] * (x.ndim - 1), 2 * reach + 1), [1] * x.ndim, "SAME")


def shifted(x: Array, by: int) -> Array:
    """Delay by so many places along the first axis, or advance if negative. Zeros come in."""
    padding = [(by, -by, 0)] + [(0, 0, 0)] * (x.ndim - 1)
    return jax.lax.pad(x, jnp.zeros((), x.dtype), padding)


def sounding(powers: Array, reach: int) -> Array:
    """1 for each frame that is at least `reach` frames from digital silence and the ends, which are no evidence."""
    live = (powers.mean(axis=1) > floor_of(powers)).astype(jnp.float32)
    return live * shifted(live, reach) * shifted(live, -reach)


def before_padding(mono: Array) -> Array:
    """1 up to the last sample that is not zero, and 0 after it."""
    places = jnp.arange(len(mono))
    return (places <= jnp.where(mono != 0, places, -1).max()).astype(jnp.float32)


def halves(frames: int, block: int) -> np.ndarray:
    """(2, frames): masks that deal out blocks by the Thue–Morse sequence, which no rhythm is in step with."""
    odd = np.bitwise_count(np.arange(frames) // block) % 2
    return np.stack([1 - odd, odd]).astype(np.float32)


def mean_over(values: Array | np.ndarray, weights: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    return jnp.sum(values * weights, axis) / (jnp.sum(weights, axis) + TINY)
