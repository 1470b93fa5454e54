"""Tell an echo from music that repeats itself: a loop, or a sampled note that a sequencer plays again. At 48 kHz."""

import numpy as np
from scipy import ndimage

from loudar_jax.codecs.sine_frames import short_spectra

HOP, BLOCK_FRAMES = 512, 12  # a block lasts 128 ms
LEAST_NEW = 0.04  # of the energy. A lossy codec leaves less than that of a loop unexplained
NEW_FOR_MISSING = 4.0  # the fit of a true echo errs too, but beside far more new sound
AUDIBLE = 0.003  # of the loudest block's energy
DOUBT = 0.04  # a block counts if chance moves its gain by less than about 0.2


def _in_blocks(values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values.sum(axis=1, dtype=np.float64), np.arange(0, len(values), BLOCK_FRAMES))


def _new_share(wet: np.ndarray, dry: np.ndarray, lag: int) -> float:
    """The share of the energy that is neither a copy of what came `lag` before, nor the first note ringing on."""
    start = int(np.argmax(np.abs(wet) > 0.1 * np.abs(wet).max())) + lag
    if start >= len(wet):
        return 0.0
    now, earlier = short_spectra(wet[start:], HOP), short_spectra(wet[start - lag : -lag], HOP)
    energy, source = _in_blocks(np.abs(now) ** 2), _in_blocks(np.abs(earlier) ** 2)
    new = energy - _in_blocks((now * earlier.conj()).real) ** 2 / (source + 1e-30)
    left = _in_blocks(np.abs(short_spectra(dry[start:], HOP)) ** 2)
    has_risen = np.logical_or.accumulate(left > 1.5 * np.minimum.accumulate(left))
    return float(np.sum(new * has_risen) / np.sum(np.abs(short_spectra(wet, HOP)) ** 2))


def _missing_share(wet: np.ndarray, echo: np.ndarray) -> float:
    """The share of the predicted echo's blocks that the recording lacks, or has at about twice the level."""
    heard, predicted = short_spectra(wet, HOP), short_spectra(echo, HOP)
    expected, rest = np.abs(predicted) ** 2, np.abs(heard - predicted) ** 2
    weights = 1 / (ndimage.uniform_filter(rest, 3) + expected + 1e-6 * expected.mean() + 1e-30)
    information, energies = _in_blocks(expected * weights) + 1e-30, _in_blocks(expected)
    gains = _in_blocks((heard * predicted.conj()).real * weights) / information
    counted = (energies > AUDIBLE * energies.max()) & (information * DOUBT > 1)
    return float(np.sum(counted * (np.abs(gains - 1) > 0.6)) / max(counted.sum(), 1))


def is_played(wet: np.ndarray, dry: np.ndarray, lags: list[int]) -> bool:
    """Whether what was cancelled may be the music. A true echo lies under new sound, and follows every note."""
    return min(_new_share(wet, dry, lag) for lag in lags) < LEAST_NEW + NEW_FOR_MISSING * _missing_share(wet, wet - dry)
