"""Cut a stream into overlapping segments of one length, and join their results without a seam."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

_BLOCK = 1 << 18  # samples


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


def cut(blocks: Iterable[np.ndarray], spans: Iterable[tuple[int, int]]) -> Iterator[np.ndarray]:
    """The samples of each (start, stop), holding one span in memory. Their starts move forwards, and leave no gap."""
    source = iter(blocks)
    held: list[np.ndarray] = []
    first = last = 0
    for start, stop in spans:
        while last < stop:
            held.append(next(source))
            last += len(held[-1])
        audio = (held[0] if len(held) == 1 else np.concatenate(held))[start - first :]
        held, first = [audio], start
        yield audio[: stop - start]


def in_even_blocks(blocks: Iterable[np.ndarray], samples: int) -> Iterator[np.ndarray]:
    """Cut a stream again into blocks of one size, so that two streams can be read in step."""
    return cut(blocks, ((start, min(start + _BLOCK, samples)) for start in range(0, samples, _BLOCK)))


def join(results: Iterable[tuple[Segment, np.ndarray]], coherent: bool) -> Iterator[np.ndarray]:
    """Consecutive (samples, channels) blocks from each segment's result.

    Results that share their phase are `coherent`, and their fade keeps the amplitude. Otherwise it keeps the power.
    """
    tail = np.zeros((0, 0), np.float32)
    for segment, audio in results:
        kept = audio[segment.keep_from - segment.start :]
        if len(tail):
            yield _crossfade(tail, kept[: len(tail)], coherent)
        end = len(kept) - segment.fade_out
        yield kept[len(tail) : end]
        tail = kept[end:]


def _crossfade(leaving: np.ndarray, entering: np.ndarray, coherent: bool) -> np.ndarray:
    angle = (np.pi / 2 * (np.arange(len(leaving)) + 0.5) / len(leaving)).astype(np.float32)[:, None]
    if coherent:
        return leaving + np.sin(angle) ** 2 * (entering - leaving)
    offset = (leaving + entering).mean(axis=0) / 2  # DC is coherent even so
    mixed = offset + np.cos(angle) * (leaving - offset) + np.sin(angle) * (entering - offset)
    return np.where(leaving == entering, leaving, mixed)
