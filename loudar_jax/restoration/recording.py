"""A recording that can be streamed more than once, from a file or from memory."""

import heapq
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from loudar_jax.audio.blocks import cut
from loudar_jax.audio.samples import HOP_SECONDS
from loudar_jax.hybrid.waveform.levels import hop_powers, loudest_levels

_HOPS_AT_ONCE, _HOPS_KEPT, _PASSAGES = 50, 15, 3


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    rate: int
    samples: int
    blocks: Callable[[], Iterable[np.ndarray]]  # consecutive float32 (samples, channels) pieces
    levels: np.ndarray  # each channel's RMS over its loudest 400 ms, without DC
    loudest_at: int  # a sample
    loudest: np.ndarray  # the audio that leads up to it, and a little more
    passages: list[np.ndarray]  # the loudest few, of one channel, to tell the instrument by


def survey(name: str, rate: int, samples: int, blocks: Callable[[], Iterable[np.ndarray]]) -> Recording:
    """Read a recording once, to measure its level and to find damage before any time goes into restoring it."""
    hop = round(HOP_SECONDS * rate)
    spans = [(start, min(samples, start + _HOPS_AT_ONCE * hop)) for start in range(0, samples, _HOPS_AT_ONCE * hop)]
    parts, most, loudest = [], -1.0, np.zeros(0)
    passages: list[tuple[float, np.ndarray]] = []
    for audio in cut(blocks(), spans):
        parts.append(hop_powers(np.ascontiguousarray(audio.T, np.float64), rate))
        if (power := parts[-1].sum(axis=0)).max() > most:
            end = max(int(power.argmax()) + _HOPS_KEPT // 4, _HOPS_KEPT) * hop
            most, loudest = power.max(), audio[:end][-_HOPS_KEPT * hop :].copy()
        passages.append((power.sum(), audio[:, parts[-1].sum(axis=1).argmax()].copy()))
        passages = heapq.nlargest(_PASSAGES, passages, key=lambda passage: passage[0])
    kept = [audio for power, audio in passages if power > passages[0][0] / 8]
    powers = np.concatenate(parts, axis=1)
    levels, loudest_at = loudest_levels(powers), hop * int(powers.sum(axis=0).argmax())
    return Recording(name, rate, samples, blocks, levels, loudest_at, loudest, kept)
