"""Cues from the samples: holes, spikes and flattened peaks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum
from loudar_jax.hybrid.cues.frames import CELL, FLOOR, FRAMES, HOP, TINY, running_max


def wave_shape(x: Array) -> Array:
    """For each hop: how deep a hole is, how far a sample stands out, and how flat, lopsided and spiky the wave is."""
    slope = jnp.diff(x, prepend=0)
    bend = jnp.diff(slope, prepend=0)
    jerk = jnp.diff(bend, 2, prepend=np.zeros(2, np.float32))
    waves = jnp.abs(jnp.stack([x, bend, jerk])).reshape(3, -1, CELL)
    peaks = waves.max(axis=2) + 1e-5
    cells = jnp.log(peaks * 1e5)
    hops = cells.reshape(3, FRAMES, -1)

    def most(values: Array) -> Array:
        return values.reshape(-1, FRAMES, HOP // CELL).max(axis=2)

    walls = [jnp.minimum(running_max(cells[0], k, 0), running_max(cells[0], 0, k)) for k in (12, 60)]
    around = jnp.maximum(running_max(cells[1:], 20, -4), running_max(cells[1:], -4, 20))
    steps = jnp.diff(cells[0], prepend=0)
    rows, slopes = x.reshape(FRAMES, HOP), slope.reshape(FRAMES, HOP)
    top, steepest = peaks[0].reshape(FRAMES, -1).max(axis=1), jnp.abs(slopes).max(axis=1) + 1e-5
    rims = [rows.max(axis=1), -rows.min(axis=1), jnp.sqrt((rows**2).mean(axis=1)) / top]
    rims += [(jnp.abs(slopes) < 0.01 * steepest[:, None]).mean(axis=1), (slopes**3).mean(axis=1) / steepest**3 * 10]
    spikes = jnp.log(waves[1:].reshape(2, FRAMES, HOP).mean(axis=2) * 1e5 + 1) - hops[1:].max(axis=2)
    parts = [most(jnp.stack(walls) - cells[0]), most(cells[1:] - around), most(jnp.stack([steps, -steps]))]
    return jnp.concatenate([*parts, -spikes, hops.max(axis=2), jnp.stack(rims)]).T


def count_events(shape: Array, slow: Array, live: Array) -> Array:
    """How many holes, spikes and bursts of bass there are, by how far they stand out and how loud they are.

    It reads the columns of `wave_shape`, and the bass that `texture` puts after the pitches.
    """
    heights = shape[:, 8:11] - np.log(1e5)
    walls = jnp.minimum(running_max(heights[:, 0], 4, 0), running_max(heights[:, 0], 0, 4))
    sizes = jnp.concatenate([shape[:, :4], shape[:, 6:8] - 1.5], axis=1)
    levels = jnp.concatenate([walls[:, None], walls[:, None], heights[:, 1:], heights[:, 1:]], axis=1)
    bass = jnp.where(live[:, None] > 0, slow[:, 11:15], np.log(FLOOR))
    rises = bass - jnp.maximum(jnp.roll(bass, 2, axis=0), jnp.roll(bass, -6, axis=0))

    def counts(sizes: Array, levels: Array) -> Array:
        large = jax.nn.sigmoid(6 * (sizes[..., None] - np.array([1.2, 2, 3, 4.5], np.float32)))
        loud = jax.nn.sigmoid(6 * (levels[..., None] + np.array([1.2, 2.5, 4.2], np.float32)))
        return jnp.log(einsum("tcs,tcl->csl", large, loud) + 0.3).ravel()

    return jnp.concatenate([counts(sizes, levels), counts(rises / 2, bass / 2)])


def histograms(x: Array, heard: Array) -> Array:
    """The share of samples at each height, and their steepness there. A curve flattens both ends."""
    tops = jnp.stack([x.max(), -x.min()]) + TINY
    pairs, weights = x.reshape(-1, 2), jnp.repeat(heard, HOP // 2)
    height, step = pairs[:, 0], jnp.abs(pairs[:, 1] - pairs[:, 0])
    places = jnp.clip(16 + 16 * height / jnp.where(height > 0, tops[0], tops[1]), 0, 31).astype(jnp.int32)
    counts, steps = (jnp.bincount(places, each, length=32) for each in (weights, weights * step))
    ends = jnp.log(jnp.stack([(counts + 1) / (counts.sum() + 1), (steps + 1e-4) / (counts + 1)]))
    ends = ends - jnp.stack([0, ends[1].mean()])[:, None]
    up, down = ends[:, 16:], ends[:, 15::-1]
    sides = jnp.stack([jnp.maximum(up, down), jnp.minimum(up, down)])  # the same for either polarity
    return jnp.concatenate([sides.ravel(), jnp.diff(sides[:, 0]).ravel(), tops.min(keepdims=True)])
