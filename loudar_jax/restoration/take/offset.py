"""DC offset: whatever lies under about 1 Hz, so that one that drifts or steps goes too."""

import numpy as np
from scipy import ndimage

from loudar_jax.restoration.take.recording import is_sounding

HOP_SECONDS, HOPS = 0.01, 101  # the baseline is a mean over a second
SHORTEST_SECONDS = 0.1  # the mean of less is part of a wave
FAINTEST = 0.01  # of the take's level. The rumble and the converters of clean takes stay under it


def baseline(signal: np.ndarray, sounding: np.ndarray, rate: int) -> np.ndarray:
    """The signal's slowly moving mean. Digital silence is its own baseline, and does not affect the rest."""
    hop, taper = round(HOP_SECONDS * rate), np.hanning(HOPS)
    starts = np.arange(0, len(signal), hop)
    total, count = (
        ndimage.convolve1d(np.add.reduceat(x, starts, dtype=np.float64), taper, mode="constant")
        for x in (signal * sounding, sounding)
    )
    means = np.interp(np.arange(len(signal)), starts + hop / 2, total / np.maximum(count, 1e-9))
    return np.where(sounding, means, signal).astype(np.float32)


def find_offset(before: np.ndarray, after: np.ndarray, level: float, rate: int) -> np.ndarray | None:
    """The baseline to subtract from one restored channel, or None if it has no offset."""
    hop = round(HOP_SECONDS * rate)
    if len(before) < SHORTEST_SECONDS * rate:
        return None
    hops = after[: len(after) // hop * hop].reshape(-1, hop).mean(axis=1, dtype=np.float64)
    if np.median(np.abs(ndimage.convolve1d(hops, np.hanning(HOPS) / (HOPS // 2)))) <= FAINTEST * level:
        return None
    return baseline(after, is_sounding(before, rate), rate)
