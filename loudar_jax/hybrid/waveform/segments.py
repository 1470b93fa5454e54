"""Plan overlapping stretches of one length, and join their results without a seam.

A take is cut into windows, to each of which the inverses are fitted. A window is cut into segments for the prior.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.samples import resample
from loudar_jax.codecs.mel import RATE
from loudar_jax.hybrid.waveform.calls import Samples
from loudar_jax.inverses.fitting import BLOCK

WINDOW_BLOCKS = (1, 2, 4, 6, 8)  # a window is padded to so many, so that few programs are compiled
CONTEXT_SECONDS, FADE_SECONDS = 1.5, 0.25  # a window hears what the longest tail that it can predict came from


class Layout(NamedTuple):
    """Segment sizes in samples. `length` must be at least `context + 3 * fade`, and more than `context + fade`."""

    length: int
    context: int  # heard by the model before the part that is kept, so that it knows what a reverb tail came from
    fade: int
    slack: int = 0  # a recording this much longer is still one segment


class Segment(NamedTuple):
    number: int
    start: int
    stop: int
    keep_from: int  # where its fade-in begins
    fade_out: int  # how many of its last samples it shares with the next


def plan_segments(samples: int, layout: Layout) -> list[Segment]:
    """As few segments as will do, evenly spread. None is padded, unless the whole recording is shorter than one."""
    if samples <= layout.length + layout.slack:
        return [Segment(0, start=0, stop=samples, keep_from=0, fade_out=0)]
    spare = samples - layout.length
    joins = -(-spare // (layout.length - layout.context - layout.fade))
    stops = [layout.length + number * spare // joins for number in range(joins + 1)]
    return [
        Segment(
            number,
            start=stop - layout.length,
            stop=stop,
            keep_from=stops[number - 1] - layout.fade if number else 0,
            fade_out=layout.fade if number < joins else 0,
        )
        for number, stop in enumerate(stops)
    ]


def plan_windows(samples: int, rate: int, least_seconds: float = 0.0) -> list[Segment]:
    context, fade = (round(seconds * rate) for seconds in (CONTEXT_SECONDS, FADE_SECONDS))
    longest, shared = int(max(WINDOW_BLOCKS[-1] * BLOCK / RATE, least_seconds) * rate), context + fade
    count = max(1, -(-(samples - shared) // (longest - shared)))
    return plan_segments(samples, Layout(-(-(samples - shared) // count) + shared, context, fade))


def padded_length(samples: int, rate: int) -> int:
    block = BLOCK * rate // RATE
    blocks = -(-samples // block)
    return block * next((each for each in WINDOW_BLOCKS if each >= blocks), blocks)


def fitted(audio: Samples, samples: int) -> Samples:
    """Cut the end off (channels, samples), or add silence to it."""
    missing = samples - audio.shape[1]
    return audio.__array_namespace__().pad(audio, ((0, 0), (0, missing))) if missing > 0 else audio[:, :samples]


def resampled(audio: Samples, rate: int, new_rate: int, samples: int | None = None) -> Samples:
    """Only the host resamples."""
    if rate == new_rate:
        return audio
    samples = samples or max(round(audio.shape[1] * new_rate / rate), 1)
    if not audio.any():
        return np.zeros((len(audio), samples), np.float32)
    return fitted(np.ascontiguousarray(resample(audio.T, rate, new_rate).T), samples)


def join(results: Iterable[tuple[Segment, Samples]], coherent: bool) -> Iterator[Samples]:
    """Consecutive (channels, samples) blocks from each segment's result.

    Results that share their phase are `coherent`, and their fade keeps the amplitude. Otherwise it keeps the power.
    """
    tail = np.zeros((0, 0), np.float32)
    for segment, audio in results:
        kept, fade_in = audio[:, segment.keep_from - segment.start :], tail.shape[1]
        if fade_in:
            yield _crossfade(tail, kept[:, :fade_in], coherent)
        end = kept.shape[1] - segment.fade_out
        yield kept[:, fade_in:end]
        tail = kept[:, end:]


def _crossfade(leaving: Samples, entering: Samples, coherent: bool) -> Samples:
    angle = (np.pi / 2 * (np.arange(leaving.shape[1]) + 0.5) / leaving.shape[1]).astype(np.float32)[None]
    if coherent:
        return leaving + np.sin(angle) ** 2 * (entering - leaving)
    offset = (leaving + entering).mean(axis=1, keepdims=True) / 2  # DC is coherent even so
    mixed = offset + np.cos(angle) * (leaving - offset) + np.sin(angle) * (entering - offset)
    return leaving.__array_namespace__().where(leaving == entering, leaving, mixed)
