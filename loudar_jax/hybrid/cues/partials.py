"""Cues from the fine spectrum: notes, what lies between their harmonics, and lines that never change."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum, project
from loudar_jax.hybrid.cues.frames import (
    FLOOR,
    LONG_FRAMES,
    LONG_HOP,
    RATE,
    TINY,
    local_mean,
    magnitude,
    range_means,
    range_peaks,
    weighted_mean,
)

STEPS_AN_OCTAVE, OCTAVES, LOWEST_HERTZ, PITCH_BINS = 48, 5, 36.0, 280


@cache
def _combs() -> tuple[np.ndarray, np.ndarray]:
    """For each pitch, the bins that it covers and the template that scores it."""
    pitches = LOWEST_HERTZ * 2 ** (np.arange(STEPS_AN_OCTAVE * OCTAVES)[:, None] / STEPS_AN_OCTAVE)
    hertz = np.arange(PITCH_BINS) * RATE / (2 * LONG_HOP)
    harmonics = np.rint(hertz / pitches).clip(1)
    teeth = np.exp(-0.5 * ((hertz - harmonics * pitches) / (11 + 0.006 * hertz)) ** 2)
    templates = (teeth - teeth.mean(axis=1, keepdims=True)) / np.sqrt(harmonics)
    templates /= np.linalg.norm(templates, axis=1)[:, None]
    return np.minimum(2 * teeth, 1).astype(np.float32), templates.T.astype(np.float32)


def pitches_of(sizes: Array) -> Array:
    """How well one, two and three notes explain each frame, and how they lie."""
    covers, templates = map(jnp.asarray, _combs())
    softened = sizes[:, :PITCH_BINS] ** 0.6
    rest = jax.nn.relu(softened - local_mean(softened, 10))
    whole = jnp.linalg.norm(rest, axis=1) + 1e-6

    def next_note(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        scores = project(rest, templates)
        rest = rest * (1 - covers[scores.argmax(axis=1)])
        return rest, (scores.argmax(axis=1), jnp.stack([scores.max(axis=1), jnp.linalg.norm(rest, axis=1)]) / whole)

    notes, fits = jax.lax.scan(next_note, rest, length=3)[1]
    octaves = notes / STEPS_AN_OCTAVE
    moves, interval = jnp.abs(jnp.diff(octaves[0], prepend=0)), 2 * jnp.pi * (octaves[1] - octaves[0])
    places = jnp.stack([octaves[0], octaves[1], jnp.minimum(moves, 0.1), moves == 0, jnp.cos(interval)])
    return jnp.concatenate([fits.reshape(6, -1), places]).T


def texture(sizes: Array, logs: Array) -> Array:
    """The level of the lowest bins, and in each band, the depth between harmonics and how unevenly they change."""
    bass = jnp.log(project(sizes[:, :32] ** 2, jnp.asarray(range_means(32, [1, 3, 5, 8, 13, 22]))) + FLOOR)
    means = jnp.asarray(range_means(1024, [8, 40, 85, 170, 340, 600, 1024]))
    change = jnp.clip(logs - jnp.roll(logs, 1, axis=0), -2, 2)
    shared = jnp.minimum(sizes, jnp.roll(sizes, 1, axis=0)) + 1e-6
    terms = jnp.stack([sizes**2 + FLOOR, logs, shared, shared * change, shared * change**2])
    energy, mean, weight, first, second = einsum("ktf,fb->ktb", terms, means)
    uneven = jnp.sqrt(jax.nn.relu(second / weight - (first / weight) ** 2))
    return jnp.concatenate([bass, jnp.log(energy) / 2 - mean, uneven], axis=1)


def steady_lines(spectra: Array, sizes: Array, live: Array) -> Array:
    """How steady and how loud the steadiest lines are: anywhere, and at the harmonics of the mains."""
    bins, size = 384, 2 * LONG_FRAMES
    sizes = sizes[:, :bins] + 1e-6
    phasors = spectra[:, :bins] / (magnitude(spectra[:, :bins]) + TINY)
    steady = magnitude(jnp.fft.fft(phasors.T, size)) / (live.sum() + 8)
    floor = -jnp.log(weighted_mean(1 / sizes, live) + 1)  # the quietest frames weigh most
    hertz = np.outer([50, 60], np.linspace(0.994, 1.006, 49))[..., None] * np.arange(1, 49)
    near, turn = (np.rint(hertz * LONG_HOP / RATE * each).astype(int) for each in (2, size))
    mains = steady[near, turn % size]
    orders = jnp.asarray(range_means(48, [0, 1, 2, 3, 6, 12, 24, 48]))
    found = einsum("mch,hr->mcr", mains**2, orders).max(axis=(0, 1)) ** 0.5
    edges = [3, 7, 12, 20, 40, 80, 160, 384]
    best = steady.max(axis=1)
    loudness = jnp.stack(
        [best, (floor + 14) * best, (floor + 14) * (best > 0.6), floor - local_mean(floor[None], 8)[0]]
    )
    at_mains = ((floor[near] + 14) * (mains > 0.5)).max(axis=(0, 1))
    return jnp.concatenate(
        [found, range_peaks(at_mains, [0, 1, 2, 3, 6, 12, 48]), range_peaks(loudness, edges).ravel()]
    )
