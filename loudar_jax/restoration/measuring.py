"""What the prior took off a take. A network has no settings to read, so a model is fitted to its work:

    recording ≈ tone·result + level·(a tail of the result, with one decay time) + a noise floor

in the power of each STFT bin. Only sums are kept from block to block.
"""

import operator
from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum
from loudar_jax.codecs.sine_frames import short_spectra
from loudar_jax.hybrid.waveform.calls import Call, Steps
from loudar_jax.hybrid.waveform.segments import Layout, Segment, fitted, plan_segments
from loudar_jax.inverses.fitting import BLOCK
from loudar_jax.inverses.likelihood import TINY, mean_over, power, shifted, smoothed
from loudar_jax.restoration.findings import Finding

HOP, CONTEXT = 1024, 72 * 1024  # samples
REVERB_HERTZ = (300, 2500)  # a decay time is quoted for the middle of the spectrum
DECAYS, LEVELS_DB = np.geomspace(0.15, 8, 14, dtype=np.float32), np.arange(-30, 10, 5, dtype=np.float32)
PREDELAY_FRAMES = 2
MEAN_OVER_MEDIAN_DB = 1.6  # of the power in a tail's bin, which is exponential. The fit finds its median
OCTAVES = 125 * 2.0 ** np.arange(8)  # hertz
TONE_HERTZ = (250, 8000)  # beyond these, a change is of rumble or hiss
LEAST_FRAMES = 40
LEAST_TAIL_GAIN = 0.05  # nats a bin, over a tail that runs backwards in time, as that explains distortion equally well
LEAST_TONE_DB, LEAST_FLOOR_DROP_DB, FAINTEST_NOISE_DB = 3.0, 6.0, -50.0


class Sums(NamedTuple):
    """The statistics of the model, which add up over blocks."""

    misfits: Any  # (forwards and backwards, decays, levels)
    bins: Any
    octaves: Any  # (recording and result, octaves): the power where the result is strong
    floors: Any  # the recording's steady floor, what the result and its tail leave there, and the result's power


def measure(recording: np.ndarray, result: np.ndarray, rate: int, skipped: int = 0) -> Steps[Sums | None]:
    """Gather the statistics of a window, (channels, samples), whose first `skipped` samples are only context."""
    if recording.shape[1] < LEAST_FRAMES * HOP or np.array_equal(recording, result):
        return None
    # The mid channel, or the loudest where the channels cancel.
    spreads = recording.std(axis=1)
    channels = slice(None) if recording.mean(axis=0).std() > 0.3 * spreads.max() else [spreads.argmax()]
    pair, centres = np.stack([x[channels].mean(axis=0) for x in (recording, result)]), np.arange(BLOCK // HOP - 2) * HOP

    def call(block: Segment) -> Call:
        first, last = max(block.keep_from, skipped) - block.start, block.stop - block.start - 2 * HOP
        row = fitted(pair[:, block.start : block.stop], BLOCK), (first <= centres) & (centres < last)
        return Call(_program(rate), (), row, row[1].any(), None)

    answers = yield [call(block) for block in plan_segments(pair.shape[1], Layout(BLOCK, CONTEXT, 0))]
    return reduce(added, (each.result for each in answers))


def added(one: Sums | None, other: Sums | None) -> Sums | None:
    return Sums._make(map(operator.add, one, other)) if one and other else one or other


def _tails(powers: Array, kept: Array) -> Array:
    """Exponential tails of a spectrogram, with the energy of their source. `kept` is the share left after a frame."""

    def ring(tail: Array, frame: Array) -> tuple[Array, Array]:
        return (tail := kept * tail + (1 - kept) * frame), tail

    return jax.lax.scan(ring, jnp.zeros(powers.shape[1]), shifted(powers, PREDELAY_FRAMES))[1]


def _quantile(powers: Array, counted: Array, share: float) -> Array:
    """An upper bound on each bin's quantile over the counted frames, by bisection, which is quicker than a sort."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        is_over = mean_over(powers <= middle[None], counted, axis=0) >= share
        return jnp.where(is_over, low, middle), jnp.where(is_over, middle, high)

    return jax.lax.fori_loop(0, 10, halve, (jnp.full(powers.shape[1], TINY), powers.max(axis=0) + TINY))[1]


def _is_tail(misfits: Any, bins: Any) -> Any:
    """Whether a reverb tail explains the change. A best fit at the edge of the grid means some other effect."""
    forwards, backwards = misfits
    return (forwards[1:-1, 1:-1].min() == forwards.min()) & (forwards.min() < backwards.min() - LEAST_TAIL_GAIN * bins)


@cache
def _program(rate: int) -> Callable[[Array, Array], tuple[Sums, None]]:
    hertz = np.fft.rfftfreq(2 * HOP, 1 / rate)
    octave = np.clip(np.rint(np.log2(hertz.clip(1) / OCTAVES[0])).astype(int), 0, len(OCTAVES) - 1)
    in_octaves = (np.eye(len(OCTAVES))[octave] * (hertz > 0.7 * OCTAVES[0])[:, None]).astype(np.float32)
    middle = slice(np.sum(hertz < REVERB_HERTZ[0]), np.sum(hertz < REVERB_HERTZ[1]), 2)
    kept, levels = 10 ** (-6 * HOP / rate / DECAYS), 10 ** (LEVELS_DB / 10)

    def measure_block(pair: Array, counted: Array) -> tuple[Sums, None]:
        wet, dry = both = smoothed(
            power(jax.vmap(lambda x: short_spectra(x, HOP, tapered=True))(pair)[:, 1:-1][:, : len(counted)]), 1
        )
        counted = (counted & (wet.sum(axis=1) > 1e-9 * wet.sum(axis=1).max())).astype(jnp.float32)[:, None]
        strong, tiny = dry > mean_over(dry, counted, axis=0)[None], 1e-7 * wet.mean() + TINY
        octaves = einsum("kf,fo->ko", jnp.sum(both * strong[None], axis=1), jnp.asarray(in_octaves))
        wet, toned = wet + tiny, dry * ((octaves[0] + tiny) / (octaves[1] + tiny))[octave][None]
        logs, source, floor = jnp.log(wet[:, middle]), toned[:, middle], _quantile(wet[:, middle], counted, 0.03)

        def misfits_of(kept: Array) -> Array:
            tails = jax.vmap(_tails, (0, None))(jnp.stack([source, source[::-1]]), kept)
            tails = jnp.stack([tails[0], tails[1, ::-1]])[:, None] * levels[None, :, None, None]
            errors = jnp.abs(logs[None, None] - jnp.log((source + floor[None])[None, None] + tails))
            return jnp.sum(errors * counted[None, None], axis=(2, 3))

        misfits, bins = jax.lax.map(misfits_of, kept).swapaxes(0, 1), counted.sum() * logs.shape[1]
        decay, level = jnp.divmod(misfits[0].argmin(), len(levels))
        explained = toned + _is_tail(misfits, bins) * jnp.asarray(levels)[level] * _tails(
            toned, jnp.asarray(kept)[decay]
        )
        quiet = counted * (explained <= _quantile(explained, counted, 0.2)[None])
        steady = [counted.sum() * mean_over(x, quiet, axis=0).sum() for x in (wet, explained)]
        return Sums(misfits, bins, octaves, jnp.stack([*steady, jnp.sum(dry * counted)])), None

    return measure_block


def _finely(grid: np.ndarray) -> tuple[float, float]:
    """Where a grid is least, from 0 to 1 along each axis, by a cubic spline."""
    from scipy import ndimage  # It is slow to import, and only a reverb needs it.

    fine = ndimage.zoom(grid.astype(np.float64), 10, mode="nearest")
    return tuple(np.divide(np.unravel_index(fine.argmin(), fine.shape), np.subtract(fine.shape, 1)))


def findings_of(sums: Sums, take: Segment, has_tail: bool, rate: int) -> list[Finding]:
    """Report reverb, noise and tone, of a recording at `rate`. `has_tail` says that a stage has found reverb."""
    found = []
    if has_tail or _is_tail(sums.misfits, sums.bins):
        decay, level = _finely(sums.misfits[0])
        level_db = LEVELS_DB[0] + level * np.ptp(LEVELS_DB) + MEAN_OVER_MEDIAN_DB
        figures = {"decay_s": float(DECAYS[0] * (DECAYS[-1] / DECAYS[0]) ** decay)}
        found.append(Finding("reverb", "reverb", take, float(level_db), figures))
    floor, explained, whole = sums.floors.astype(np.float64) + 1e-30
    noise_db = 10 * np.log10(max(floor - explained, 1e-30) / whole)
    if 10 * np.log10(floor / explained) > LEAST_FLOOR_DROP_DB and noise_db > FAINTEST_NOISE_DB:
        found.append(Finding("noise", "noise", take, float(noise_db), {}))
    # What the prior adds above the recording's own band never reaches the output.
    wet, dry = (sums.octaves.astype(np.float64) + 1e-5 * sums.octaves.max() + 1e-30)[:, rate / 2 >= 1.4 * OCTAVES]
    change_db, centres = 10 * np.log10(dry / wet * wet.sum() / dry.sum()), OCTAVES[: len(dry)]
    change_db *= (dry > 3e-4 * dry.max()) & (TONE_HERTZ[0] <= centres) & (TONE_HERTZ[1] >= centres)
    if abs(change_db[most := np.abs(change_db).argmax()]) > LEAST_TONE_DB:
        moved = np.sum(dry * (1 - 10 ** (-change_db / 20)) ** 2) / dry.sum()
        figures = {"change_db": float(change_db[most]), "hertz": float(OCTAVES[most])}
        found.append(Finding("tone", "tone", take, float(10 * np.log10(moved)), figures))
    return found
