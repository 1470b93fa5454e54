"""A stretch that one decoder reads, and the edits that keep it in step with its time stamps and any picture."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.spans import Span

TOLERANCE_SECONDS = 0.015  # under one packet of AAC or Opus, and well over the rounding of a time stamp
_JITTER_SECONDS, _PATIENCE_SECONDS = 0.05, 1.0  # Live recorders' stamps jitter. A real gap shifts all that follow it.
_LONGEST_OVERLAP_SECONDS = 0.25  # A longer step back is a clock that restarted, and all of the audio is wanted.
_BLOCK = 1 << 16


class Edit(NamedTuple):
    at: int  # in decoded samples
    samples: int  # of silence to put there or, if negative, to leave out from there on


def find_edits(times: Sequence[float], sizes: Sequence[int], rate: int, longest_gap: float = np.inf) -> list[Edit]:
    """The gaps and overlaps among packets, from their times in seconds (NaN if unknown) and sizes in samples."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d  # slow to import, and WAV or FLAC needs none

    known = np.isfinite(times)
    starts = (np.cumsum(sizes) - sizes)[known]
    if len(starts) < 2:
        return []
    lateness = np.asarray(times)[known] * rate - starts
    width = 1 + round(_PATIENCE_SECONDS * rate * len(starts) / sum(sizes))
    ahead = {"size": width, "origin": -(width // 2), "mode": "nearest"}
    least, most = minimum_filter1d(lateness, **ahead), maximum_filter1d(lateness, **ahead)
    # At either end there is less to tell jitter by.
    tolerances = np.full(len(starts), TOLERANCE_SECONDS * rate)
    tolerances[max(0, len(starts) - width // 4) :] = _JITTER_SECONDS * rate
    edits, allowed_for = [], max(least[0], lateness[0] - _JITTER_SECONDS * rate)
    for start, low, high, tolerance in zip(*(each.tolist() for each in (starts, least, most, tolerances)), strict=True):
        step = round(min(max(allowed_for, low), high) - allowed_for)
        if abs(step) > tolerance:
            allowed_for += step
            if -_LONGEST_OVERLAP_SECONDS <= step / rate <= longest_gap:
                edits.append(Edit(start, step))
    return edits


def edited_length(samples: int, edits: Iterable[Edit]) -> int:
    length, owed, position = 0, 0, 0
    for at, change in [*edits, Edit(samples, 0)]:
        dropped = min(owed, at - position)
        length += at - position - dropped + max(change, 0)
        owed, position = owed - dropped + max(-change, 0), at
    return length


def apply_edits(blocks: Iterable[np.ndarray], edits: Sequence[Edit]) -> Iterator[np.ndarray]:
    """Insert silence and drop overlaps. `blocks` must be the packets that `find_edits` was given."""
    waiting, position, owed = list(reversed(edits)), 0, 0
    for block in blocks:
        while waiting and waiting[-1].at <= position:
            change = waiting.pop().samples
            owed += max(-change, 0)
            for done in range(0, change, _BLOCK):
                yield np.zeros((min(_BLOCK, change - done), block.shape[1]), np.float32)
        yield block[owed:]
        position, owed = position + len(block), max(0, owed - len(block))


class Part(NamedTuple):
    span: Span
    info: AudioInfo
    demuxer: str | None = None  # FFmpeg's; none where libsndfile reads it
    edits: tuple[Edit, ...] = ()
    track: int | None = None
