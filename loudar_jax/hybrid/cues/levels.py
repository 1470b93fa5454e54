"""Cues from the levels of bands over time: floors, decays and cycles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum
from loudar_jax.hybrid.cues.frames import (
    BANDS,
    FLOOR,
    FRAMES,
    GROUPS,
    LONG_FRAMES,
    TINY,
    magnitude,
    range_means,
    range_peaks,
    weighted_mean,
)


def envelopes(bands: Array, levels: Array, heard: Array) -> Array:
    """The mean spectrum and the floor under it, and in groups of bands, how levels spread and how fast they fall."""
    mean = jnp.log(weighted_mean(bands, heard) + FLOOR)
    unbroken = heard.reshape(-1, 8).min(axis=1)[:, None]
    lowest = jnp.where(unbroken > 0, levels.reshape(-1, 8, BANDS).mean(axis=1), 0).min(axis=0)
    groups = jnp.log(bands.reshape(FRAMES, GROUPS, -1).mean(axis=2) + FLOOR)
    under = groups - groups.max(axis=0)
    spread = jax.nn.sigmoid(2 * (under[..., None] + np.array([1, 2, 3.5, 5, 7, 9, 12], np.float32)))
    changes = jnp.stack([jnp.roll(groups, -k, axis=0) - groups for k in (2, 8)], axis=2)
    falls = jax.nn.sigmoid(4 * (-changes[..., None] - np.array([-2.5, -1, 0.5, 1.5, 3, 5], np.float32)))
    falls = jnp.log(weighted_mean(falls, heard * jnp.roll(heard, -8)).clip(1e-3, 1 - 1e-3))
    return jnp.concatenate([mean - mean.max(), jnp.minimum(lowest - mean, 0), weighted_mean(spread, heard), falls])


def cycles(levels: Array, shape: Array, heard: Array) -> Array:
    """How regular the changes of level, the holes and the clicks are, and the form of the level's strongest cycle."""
    weights = heard * jnp.roll(heard, 1) * jnp.roll(heard, -1)
    slopes = (jnp.roll(levels, -1, axis=0) - jnp.roll(levels, 1, axis=0))[:, 2:32] * weights[:, None]
    groups = jnp.tanh(slopes).reshape(FRAMES, 3, -1).mean(axis=2)
    events = jax.nn.relu(shape[:, 1:5] - 1)
    series = jnp.concatenate([groups.mean(axis=1, keepdims=True), groups, events], axis=1)
    series = (series - weighted_mean(series, weights)) * weights[:, None]
    energy = (series**2).sum(axis=0)
    size = 8 * FRAMES  # 0.02 Hz a bin
    spectra = jnp.fft.rfft(series.T, size) / jnp.sqrt(energy * weights.sum() / 2 + 1e-3)[:, None]
    edges = np.geomspace(45, 900, 9).astype(int)
    sizes = magnitude(spectra[:, :1200])
    best = 45 + sizes[0, 45:900].argmax()
    harmonics = spectra[:4, jnp.minimum(best * np.arange(1, 5), size // 2)]
    form = harmonics * jnp.exp(-1j * jnp.angle(harmonics[0, 0]) * np.arange(1, 5))
    rates = jnp.concatenate([range_peaks(sizes[0], edges), sizes[4:, 45:].max(axis=1), jnp.log(best)[None]])
    return jnp.concatenate([rates, form.real.ravel(), form.imag.ravel(), jnp.sqrt(energy / (weights.sum() + 1))])


def lingering(sizes: Array, logs: Array, live: Array) -> Array:
    """How far a strong bin has fallen a little later, and how far it has risen. In a room, it cannot fall far."""
    bins, gaps = 384, np.array([2, 4, 8, -2, -4, -8])
    others = (np.arange(LONG_FRAMES) + gaps[:, None]) % LONG_FRAMES
    weights = sizes[:, :bins] * live[others][..., None]
    falls = logs[:, :bins] - logs[:, :bins][others]
    deep = jnp.where(
        falls[:, None] > np.array([-99, 1, 2, 3, 4, 5, 6], np.float32)[:, None, None], weights[:, None], 0
    ).sum(axis=2)
    totals = einsum("gdf,fb->gdb", deep, jnp.asarray(range_means(bins, [12, 128, bins])))
    shares = jnp.log(totals[:, 1:] / (totals[:, :1] + TINY) + 1e-3)
    return jnp.stack([shares[:3], shares[:3] - shares[3:]])
