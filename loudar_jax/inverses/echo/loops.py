"""Tell an echo from music that repeats itself: a loop, or a sampled note that a sequencer plays again."""

import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.codecs.sine_frames import short_spectra
from loudar_jax.inverses.likelihood import TINY, power, smoothed

HOP, BLOCK_FRAMES = 512, 12  # a block lasts 128 ms
LEAST_NEW = 0.04  # of the energy. A lossy codec leaves less than that of a loop unexplained
NEW_FOR_MISSING = 4.0  # the fit of a true echo errs too, but beside far more new sound
AUDIBLE = 0.003  # of the loudest block's energy
DOUBT = 0.04  # a block counts if chance moves its gain by less than about 0.2
MOST_GAIN_ERROR = 0.6  # three times that: a block whose gain is further from one lacks the echo, or has it twice
NEW_NOTE_RISE = 1.5  # in power, over the quietest block so far. Until such a rise, the first note is ringing on


def is_played(wet: Array, dry: Array, lags: Array) -> Array:
    """Whether what was cancelled may be the music. A true echo lies under new sound, and follows every note.

    A lag of 0 is none.
    """
    new = jax.lax.map(lambda lag: _new_share(wet, dry, lag), lags).min(where=lags > 0, initial=jnp.inf)
    return new < LEAST_NEW + NEW_FOR_MISSING * _missing_share(wet, wet - dry)


def _in_blocks(rows: Array, size: int) -> Array:
    return jnp.pad(rows, (0, -len(rows) % size)).reshape(-1, size).sum(axis=1)


def _new_share(wet: Array, dry: Array, lag: Array) -> Array:
    """The share of the energy that is neither a copy of what came `lag` before, nor the first note ringing on."""
    onset = jnp.argmax(jnp.abs(wet) > 0.1 * jnp.abs(wet).max())
    now, earlier, left = (
        jax.lax.dynamic_slice_in_dim(jnp.pad(x, (0, len(x))), start, len(x))
        for x, start in ((wet, onset + lag), (wet, onset), (dry, onset + lag))
    )
    energy, source, shared, left = (
        _in_blocks(x, HOP * BLOCK_FRAMES) for x in (now**2, earlier**2, now * earlier, left**2)
    )
    has_risen = jnp.cumsum(left > NEW_NOTE_RISE * jax.lax.cummin(left)) > 0
    return jnp.sum((energy - shared**2 / (source + TINY)) * has_risen) / (jnp.sum(wet**2) + TINY)


def _missing_share(wet: Array, echo: Array) -> Array:
    """The share of the predicted echo's blocks that the recording lacks, or has at about twice the level."""
    heard, predicted = short_spectra(wet, HOP), short_spectra(echo, HOP)
    expected, rest = power(predicted), smoothed(smoothed(power(heard - predicted), 1), 1, axis=0)
    weights = 1 / (rest + expected + 1e-6 * expected.mean() + TINY)
    information, energies, agreement = (
        _in_blocks(x.sum(axis=1), BLOCK_FRAMES)
        for x in (expected * weights, expected, (heard * predicted.conj()).real * weights)
    )
    counted = (energies > AUDIBLE * energies.max()) & (information * DOUBT > 1)
    return jnp.sum(counted * (jnp.abs(agreement / (information + TINY) - 1) > MOST_GAIN_ERROR)) / counted.sum().clip(1)
