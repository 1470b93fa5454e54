"""The sizes and small tools that the cues share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum, project
from loudar_jax.inverses.likelihood import power

RATE, BLOCK = 48_000, 294_912
HOP, LONG_HOP, CELL = 512, 2048, 32  # samples. A frame is two hops long
FRAMES, LONG_FRAMES = BLOCK // HOP, BLOCK // LONG_HOP
BANDS, GROUPS = 40, 5
FLOOR = 1e-9  # of a power, over the greatest
TINY = 1e-12


def magnitude(spectra: Array) -> Array:
    return jnp.sqrt(power(spectra))  # several times as fast as `abs`


def frame_spectra(x: Array, hop: int) -> Array:
    rows = jnp.pad(x, (0, hop)).reshape(-1, hop)
    window = np.kaiser(2 * hop, 7).astype(np.float32)
    return jnp.fft.rfft(jnp.concatenate([rows[:-1], rows[1:]], axis=1) * (window - window[0]))


def triangles(corners: np.ndarray, hop: int) -> Array:
    """(bins, bands): the weights of a mean over each band."""
    hertz = np.arange(hop + 1) * RATE / (2 * hop)
    weights = np.stack([np.interp(hertz, corners[k : k + 3], [0, 1, 0]) for k in range(len(corners) - 2)], axis=1)
    return jnp.asarray(weights / weights.sum(axis=0), jnp.float32)


def range_means(size: int, edges: np.ndarray | list[int]) -> np.ndarray:
    """(size, ranges): the weights of a mean from each edge to the next."""
    inside = np.digitize(np.arange(size), edges)[:, None] == np.arange(1, len(edges))
    return (inside / inside.sum(axis=0)).astype(np.float32)


def range_peaks(values: Array, edges: np.ndarray | list[int]) -> Array:
    """The greatest of values that are not negative, from each edge to the next along the last axis."""
    return jnp.where(range_means(values.shape[-1], edges).T > 0, values[..., None, :], 0).max(axis=-1)


def weighted_mean(values: Array, weights: Array) -> Array:
    """Over the first axis."""
    return einsum("t,tf->f", weights, values.reshape(len(values), -1)) / (weights.sum() + TINY)


def running_max(x: Array, before: int, after: int) -> Array:
    """Along the last axis, from so many places before to so many after. Either may be negative."""
    size, rest = before + after + 1, x.ndim - 1
    padded = jax.lax.pad(x, 0.0, [(0, 0, 0)] * rest + [(before, after, 0)])
    return jax.lax.reduce_window(padded, -jnp.inf, jax.lax.max, (1,) * rest + (size,), (1,) * x.ndim, "VALID")


def local_mean(values: Array, width: int) -> Array:
    """The local mean along each row."""
    places = np.arange(values.shape[1])
    near = np.maximum(1 - np.abs(places[:, None] - places) / width, 0).astype(np.float32)
    return project(values, jnp.asarray(near / near.sum(axis=0)))
