"""A take's level, and the rules that hang on it: digital silence stays, pauses get no louder, and a DC offset goes."""

import math
from functools import reduce
from operator import add, and_, or_

import numpy as np

from loudar_jax.audio.samples import HOP_SECONDS, HOPS_PER_WINDOW
from loudar_jax.hybrid.waveform.calls import Samples

TICK_SECONDS = 0.01
SILENT_TICKS = 4  # a constant stretch this long is digital silence. A shorter one may be a dropout
PAUSE_DB = 25.0  # under the take's level
CLEAR_HOPS = 2  # on each side, so that a soft consonant beside a note is no pause
LEAD_IN_SHARE = 0.6  # of a segment's context
OFFSET_TICKS = 25  # on each side. Averaging over them twice keeps what lies under about 1 Hz
SHORTEST_OFFSET_SECONDS = 0.1  # the mean of less is part of a wave
FAINTEST_OFFSET = 0.01  # of the take's level. The rumble and the converters of clean takes stay under it


def in_hops(audio: Samples, hop: int) -> Samples:
    """(channels, hops, samples). A last, short hop is filled with its final value."""
    if (samples := audio.shape[1]) > hop and samples % hop:
        audio = audio.__array_namespace__().pad(audio, ((0, 0), (0, -samples % hop)), mode="edge")
    return audio.reshape(len(audio), -1, min(hop, samples))


def hop_powers(audio: Samples, rate: int) -> Samples:
    return in_hops(audio, round(HOP_SECONDS * rate)).var(axis=2)


def loudest_levels(powers: Samples) -> Samples:
    """Each channel's RMS over its loudest 400 ms, from its `hop_powers`."""
    width = min(HOPS_PER_WINDOW, powers.shape[1])
    return (reduce(add, _neighbours(powers, width)).max(axis=1) / width) ** 0.5


def sounding(audio: Samples, rate: int) -> Samples:
    """A gain that is 1, but falls to 0 within the first tick of digital silence."""
    xp, tick = audio.__array_namespace__(), round(TICK_SECONDS * rate)
    ticks, margins = in_hops(audio, tick), ((0, 0), (SILENT_TICKS - 1, SILENT_TICKS - 1))
    still = xp.pad(ticks.min(axis=2) == ticks.max(axis=2), margins, constant_values=True)
    silent = reduce(or_, _neighbours(reduce(and_, _neighbours(still, SILENT_TICKS)), SILENT_TICKS))
    at_edges = reduce(or_, _neighbours(xp.pad(~silent, ((0, 0), (1, 1))), 2))
    return _ramps(at_edges.astype(np.float32), tick)[:, : audio.shape[1]]


def no_louder(before: Samples, change: Samples, levels: Samples, rate: int) -> Samples:
    """The change, such that no pause of `before` comes back louder."""
    xp, hop, after = before.__array_namespace__(), round(HOP_SECONDS * rate), before + change
    moving = xp.pad(hop_powers(before, rate).sum(axis=0, keepdims=True), ((0, 0), (CLEAR_HOPS, CLEAR_HOPS)))
    is_pause = reduce(xp.maximum, _neighbours(moving, 2 * CLEAR_HOPS + 1)) < (levels**2).sum() * 10 ** (-PAUSE_DB / 10)
    # With each hop's mean, or rumble that is slower than a hop could rise unseen.
    was, now = ((in_hops(x, hop) ** 2).sum(axis=(0, 2))[None] for x in (before, after))
    gains = xp.where(is_pause & (now > was), was / xp.maximum(now, 1e-30), 1) ** 0.5
    return change + _between_centres(gains - 1, hop, before.shape[1]) * after


def lead_in(audio: Samples, samples: int, rate: int) -> Samples:
    """Context for a pause: the loudest moment, faded, and then a gap, so that noise is not taken for its tail."""
    xp, hop, length = audio.__array_namespace__(), round(HOP_SECONDS * rate), math.ceil(LEAD_IN_SHARE * samples)
    end = xp.clip((hop_powers(audio, rate).sum(axis=0).argmax() + CLEAR_HOPS + 1) * hop, length, audio.shape[1])
    edge = np.minimum(np.arange(length), np.arange(length)[::-1]).astype(np.float32)
    faded = audio[:, end - length + xp.arange(length)] * np.minimum(edge / (0.1 * length), 1)[None] ** 2
    return xp.pad(faded, ((0, 0), (0, samples - length)))


def offset_of(audio: Samples, sounds: Samples, level: Samples, rate: int) -> Samples:
    """The slowly moving mean of each channel that has an offset. Digital silence is its own, and affects no other."""
    xp, tick, samples = audio.__array_namespace__(), round(TICK_SECONDS * rate), audio.shape[1]
    if samples < SHORTEST_OFFSET_SECONDS * rate:
        return xp.zeros_like(audio)
    total, count, whole = (_slow(in_hops(x, tick).mean(axis=2)) for x in (audio * sounds, sounds, audio))
    has_offset = xp.median(xp.abs(whole / _slow(xp.ones_like(whole))), axis=1, keepdims=True) > FAINTEST_OFFSET * level
    return has_offset * xp.where(sounds > 0, _between_centres(total / xp.maximum(count, 1e-9), tick, samples), audio)


def _slow(x: Samples) -> Samples:
    """Sums under a triangular window."""
    xp, width = x.__array_namespace__(), 2 * OFFSET_TICKS + 1
    x = xp.pad(x, ((0, 0), (width - 1, width - 1)))
    for _ in range(2):
        sums = xp.cumsum(xp.pad(x, ((0, 0), (1, 0))), axis=1)
        x = sums[:, width:] - sums[:, :-width]
    return x


def _neighbours(x: Samples, width: int) -> list[Samples]:
    return [x[:, k : x.shape[1] - width + 1 + k] for k in range(width)]


def _ramps(values: Samples, hop: int) -> Samples:
    """Interpolate linearly between values that lie `hop` samples apart."""
    first, rise = values[:, :-1, None], (values[:, 1:] - values[:, :-1])[..., None]
    return (first + rise * (np.arange(hop, dtype=np.float32) / hop)[None, None]).reshape(len(values), -1)


def _between_centres(values: Samples, hop: int, samples: int) -> Samples:
    return _ramps(values.__array_namespace__().pad(values, ((0, 0), (1, 1)), mode="edge"), hop)[:, hop // 2 :][
        :, :samples
    ]
