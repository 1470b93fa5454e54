"""A recording's level: the RMS of its loudest 400 ms, which long silences do not change."""

import numpy as np
from scipy import ndimage

HOP_SECONDS = 0.1
HOPS_PER_WINDOW = 4
# A quiet passage is raised by at most this much before the prior sees it, or a lone tail would pass for singing.
MAX_RAISE_DB = 10.0
SILENCE_SECONDS = 0.04  # a constant stretch this long is digital silence. A shorter one may be a dropout


def loudest_rms(audio: np.ndarray, rate: float) -> float:
    """The RMS of the loudest 400 ms, with power averaged over channels. A shorter clip is taken whole."""
    if not len(audio):
        return 0.0
    power = np.square(audio, dtype=np.float64).reshape(len(audio), -1).mean(axis=1)
    hop = round(HOP_SECONDS * rate)
    hops = len(power) // hop
    if hops < HOPS_PER_WINDOW:
        return float(np.sqrt(power.mean()))
    return float(np.sqrt(loudest_window(power[: hops * hop].reshape(hops, hop).mean(axis=1))))


def loudest_window(hop_powers: np.ndarray) -> float:
    """The mean square of the loudest window, from the mean square of each hop."""
    width = min(HOPS_PER_WINDOW, len(hop_powers))
    return float(np.convolve(hop_powers, np.ones(width) / width, mode="valid").max())


def is_sounding(audio: np.ndarray, rate: int) -> np.ndarray:
    """A mask over the samples, False in digital silence."""
    span = round(SILENCE_SECONDS * rate) | 1
    still = ndimage.minimum_filter1d(np.diff(audio, axis=0, prepend=audio[:1]) == 0, span, axis=0)
    return ~ndimage.maximum_filter1d(still, span + 2, axis=0) if still.any() else ~still


def gain_drop(gain: float) -> str:
    """Format a lowered gain, as in "1.25 dB". Empty where that would read 0.00 dB."""
    decibels = round(-20 * float(np.log10(gain)), 2)
    return f"{decibels:.2f} dB" if decibels > 0 else ""
