"""A recording that can be streamed more than once, from a file or from memory."""

import heapq
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from loudar_jax.audio.samples import HOP_SECONDS, loudest_window
from loudar_jax.restoration.take.segments import cut

SILENCE_SECONDS = 0.04  # a constant stretch this long is digital silence. A shorter one may be a dropout
_HOPS_AT_ONCE, _HOPS_KEPT, _PASSAGES = 50, 15, 3


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    rate: int
    samples: int
    blocks: Callable[[], Iterable[np.ndarray]]  # consecutive float32 (samples, channels) pieces
    levels: np.ndarray  # each channel's RMS over its loudest 400 ms, without DC
    powers: np.ndarray  # of each hop, summed over the channels
    loudest_at: int  # a sample
    loudest: np.ndarray  # the audio that leads up to it, and a little more
    passages: list[np.ndarray]  # the loudest few, of one channel, to tell the instrument by

    @cached_property
    def loudest_power(self) -> float:
        return loudest_window(self.powers)


def survey(name: str, rate: int, samples: int, blocks: Callable[[], Iterable[np.ndarray]]) -> Recording:
    """Read a recording once, to measure its level and to find damage before any time goes into restoring it."""
    hop = round(HOP_SECONDS * rate)
    spans = [(start, min(samples, start + _HOPS_AT_ONCE * hop)) for start in range(0, samples, _HOPS_AT_ONCE * hop)]
    parts, most, loudest = [], -1.0, np.zeros(0)
    passages: list[tuple[float, np.ndarray]] = []
    for audio in cut(blocks(), spans):
        parts.append(hop_powers(audio, hop))
        if (power := parts[-1].sum(axis=0)).max() > most:
            end = max(int(power.argmax()) + _HOPS_KEPT // 4, _HOPS_KEPT) * hop
            most, loudest = power.max(), audio[:end][-_HOPS_KEPT * hop :].copy()
        passages.append((power.sum(), audio[:, parts[-1].sum(axis=1).argmax()].copy()))
        passages = heapq.nlargest(_PASSAGES, passages, key=lambda passage: passage[0])
    kept = [audio for power, audio in passages if power > passages[0][0] / 8]
    powers = np.concatenate(parts, axis=1)
    levels, total = np.sqrt([loudest_window(channel) for channel in powers]), powers.sum(axis=0)
    return Recording(name, rate, samples, blocks, levels, total, hop * int(total.argmax()), loudest, kept)


def hop_powers(audio: np.ndarray, hop: int) -> np.ndarray:
    """The variance of each hop, (channels, hops). A last, short hop is filled with its final value."""
    channels = np.ascontiguousarray(audio.T, np.float64)
    if len(audio) > hop:
        channels = np.pad(channels, ((0, 0), (0, -len(audio) % hop)), mode="edge")
    return channels.reshape(len(channels), -1, min(hop, len(audio))).var(axis=2)


def is_sounding(audio: np.ndarray, rate: int) -> np.ndarray:
    """A mask over the samples, False in digital silence."""
    span = round(SILENCE_SECONDS * rate) | 1
    still = ndimage.minimum_filter1d(np.diff(audio, axis=0, prepend=audio[:1]) == 0, span, axis=0)
    return ~ndimage.maximum_filter1d(still, span + 2, axis=0) if still.any() else ~still
