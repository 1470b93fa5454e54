"""Pauses: stretches far under their take's level, which hold only a noise floor.

Alone, such a segment would be judged as if its noise were the performance, and so differently from its neighbours.
It is heard after a lead-in of the take's loudest moment instead, and never comes back louder.
"""

import math

import numpy as np

from loudar_jax.audio.samples import HOP_SECONDS, loudest_window
from loudar_jax.restoration.take.recording import Recording, hop_powers
from loudar_jax.restoration.take.segments import Layout, Segment, plan_segments

PAUSE_DB = 25.0  # under the take's level
_LEAD_IN_SHARE = 0.6  # of the context
_CLEAR_HOPS = 2  # on each side, so that a soft consonant beside a note is no pause


def _ceiling(recording: Recording) -> float:
    return recording.loudest_power * 10 ** (-PAUSE_DB / 10)


def _is_pause(recording: Recording, start: int, stop: int) -> bool:
    hop = round(HOP_SECONDS * recording.rate)
    return 0 < loudest_window(recording.powers[start // hop : -(-stop // hop)]) < _ceiling(recording)


def plan_around_pauses(recording: Recording, layout: Layout) -> list[tuple[Segment, bool]]:
    """Each segment, and whether it is a pause. A pause has context to spare, which the lead-in replaces."""
    segments = plan_segments(recording.samples, layout)
    if len(segments) == 1 or not layout.context:
        return [(segment, False) for segment in segments]
    if _is_pause(recording, 0, layout.length):  # the first segment has no context to spare, so give it some
        shift = layout.context
        segments = [
            each._replace(start=each.start - shift, stop=each.stop - shift, keep_from=max(each.keep_from - shift, 0))
            for each in plan_segments(recording.samples + shift, layout)
        ]
    planned = []
    for segment in segments:
        spare = segment.keep_from - segment.start >= layout.context
        within = segment._replace(start=max(segment.start, 0))
        planned.append((within, spare and _is_pause(recording, within.start, within.stop)))
    return planned


def lead_in(recording: Recording, samples: int) -> np.ndarray:
    """Context for a pause: the take's loudest moment, faded, then a gap so that noise is not taken for its tail."""
    audio = recording.loudest[-math.ceil(_LEAD_IN_SHARE * samples) :]
    offset, edge = audio.mean(axis=0), np.minimum(np.arange(len(audio)), np.arange(len(audio))[::-1])
    faded = (audio - offset) * np.minimum(edge / (0.1 * len(audio)), 1)[:, None] ** 2
    return np.pad(faded, ((0, samples - len(faded)), (0, 0))).astype(np.float32)


def no_louder(recording: Recording, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """`after`, turned down to the level of `before` wherever that is a pause. Both are (samples, channels)."""
    hop = round(HOP_SECONDS * recording.rate)
    offset, starts = before.mean(axis=0), np.arange(0, len(before), hop)
    moving = np.pad(hop_powers(before, hop).sum(axis=0), _CLEAR_HOPS)
    around = np.lib.stride_tricks.sliding_window_view(moving, 2 * _CLEAR_HOPS + 1).max(axis=1)
    # About the whole stretch's mean, or rumble that is slower than a hop could rise unseen.
    was, now = (np.add.reduceat(np.square(x - offset, dtype=np.float64).sum(axis=1), starts) for x in (before, after))
    raised = (around < _ceiling(recording)) & (now > was) & (moving[_CLEAR_HOPS:-_CLEAR_HOPS] > 0)
    if not raised.any():
        return after
    gains = np.sqrt(np.where(raised, was / np.maximum(now, 1e-300), 1))
    curve = np.interp(np.arange(len(after)) / hop - 0.5, np.arange(len(gains)), gains)
    return (after + (curve[:, None] - 1) * (after - offset)).astype(np.float32)
