"""A recording that can be streamed more than once, from a file or from memory."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from loudar_jax.audio.level import HOP_SECONDS, loudest_window
from loudar_jax.restoration.segments import cut

_HOPS_AT_ONCE = 50


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    rate: int
    samples: int
    blocks: Callable[[], Iterable[np.ndarray]]  # consecutive float32 (samples, channels) pieces
    levels: np.ndarray  # each channel's RMS over its loudest 400 ms, without DC
    loudest_at: int  # a sample


def survey(name: str, rate: int, samples: int, blocks: Callable[[], Iterable[np.ndarray]]) -> Recording:
    """Read it through once. That gives its level, and finds damage before any time goes into restoring it."""
    hop = round(HOP_SECONDS * rate)
    spans = [(start, min(samples, start + _HOPS_AT_ONCE * hop)) for start in range(0, samples, _HOPS_AT_ONCE * hop)]
    powers = np.concatenate([_hop_powers(audio, hop) for audio in cut(blocks(), spans)], axis=1)
    levels = np.sqrt([loudest_window(channel) for channel in powers])
    return Recording(name, rate, samples, blocks, levels, loudest_at=hop * int(powers.sum(axis=0).argmax()))


def _hop_powers(audio: np.ndarray, hop: int) -> np.ndarray:
    """(channels, hops). A last, short hop is filled with its final value, which adds no step."""
    channels = np.ascontiguousarray(audio.T, np.float64)
    if len(audio) > hop:
        channels = np.pad(channels, ((0, 0), (0, -len(audio) % hop)), mode="edge")
    return channels.reshape(len(channels), -1, min(hop, len(audio))).var(axis=2)
