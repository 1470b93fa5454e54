"""Find a plateau in a waveform, and declip the peaks that it cut off.

Clipping leaves every other sample exact, and says that a clipped one lay beyond the plateau. Among the waveforms that
agree with this, EM looks for a sparse spectrum: a Wiener filter whose noise level falls, then the constraints again.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from loudar_jax.codecs.sine_frames import overlap_add, short_spectra

WINDOW_SECONDS = 0.17
STEPS, MOMENTUM = 50, 0.9
FIRST_NOISE, LAST_NOISE = 0.25, 0.002  # relative to the plateau
# A sparse spectrum has holes where the breath was, the more so the less is known. Some of the recording fills them.
TRUST, DOUBT = 0.92, 0.2
_BINS, _COARSE_BINS = 4096, 32  # between zero and the peak
_FOOT = 0.8  # of a soft plateau, over its middle
_WIDTHS = (1, 2, 4, 8, 16, 32, 64, 128, 200, 300, 400)  # in bins. Resampling or a lossy codec roughens a plateau.


class Plateau(NamedTuple):
    excess: float  # of samples on it, over any stretch of amplitudes as wide below it. A steady tone reaches 3.5.
    edge: float  # the amplitude at which it begins


def find_plateau(mono: np.ndarray) -> Plateau:
    """Find the likeliest clipping level on the positive side, from the histogram of amplitudes."""
    top = float(mono.max())
    if top <= 0:
        return Plateau(0.0, np.inf)
    depths = ((1 - mono[mono > 0.3 * top] / top) * _BINS).astype(int)
    above = np.r_[0, np.cumsum(np.bincount(depths, minlength=_BINS))]
    found = []
    for width in _WIDTHS:
        starts = np.arange(min(3 * width, 700))
        counts = above[starts + width] - above[starts]
        end, gap = int(counts.argmax()) + width, width // 2
        lower = np.diff(above[np.minimum(end + gap + width * np.arange(1, 6 if width > 100 else 14), _BINS)])
        # A coarse quantiser has such steps all the way down, and a square wave has nothing below.
        excess = counts.max() / (max(lower.max(), np.diff(above[end:]).max()) + 4) if above[-1] > above[end] else 0.0
        found.append(Plateau(excess, top * (1 - (end + gap * (width > 8)) / _BINS)))
    return max(found)


def find_soft_plateau(mono: np.ndarray) -> Plateau:
    """A plateau on the positive side that a codec or a filter has spread out. A steady note has one too."""
    if (top := float(mono.max())) <= 0:
        return Plateau(0.0, np.inf)
    counts = np.bincount((mono[mono > 0] * (_COARSE_BINS / top)).astype(int), minlength=_COARSE_BINS + 1)
    counts = np.convolve(counts, [1, 2, 1], "same")[1:_COARSE_BINS]
    over_the_dip = counts / (np.minimum.accumulate(counts) + 40)
    middle = _COARSE_BINS // 3 + int(over_the_dip[_COARSE_BINS // 3 :].argmax())
    return Plateau(float(over_the_dip[middle]), _FOOT * top * (middle + 1.5) / _COARSE_BINS)


def _smoothed(power: np.ndarray) -> np.ndarray:
    """Smooth over neighbouring frames and bins. A lone bin that was kept or dropped would be heard as a chirp."""
    total = 2 * power
    total[1:] += power[:-1]
    total[:-1] += power[1:]
    return ndimage.convolve1d(np.sqrt(total / 4), np.array([1, 2, 3, 2, 1], np.float32) / 9, axis=1) ** 2


def declip(mono: np.ndarray, rate: int, over: np.ndarray, under: np.ndarray) -> np.ndarray:
    """Reconstruct clipped samples. Those marked `over` were at least their value, and those `under` at most."""
    scale, hop = np.abs(mono).max(), fft.next_fast_len(round(rate * WINDOW_SECONDS / 2), real=True)
    guess = previous = signal = (mono / scale).astype(np.float32)
    low, high = np.where(under, -np.inf, signal), np.where(over, np.inf, signal)
    for noise in np.geomspace(FIRST_NOISE, LAST_NOISE, STEPS, dtype=np.float32) ** 2 * (hop / 32):
        spectra = short_spectra(guess, hop)
        variance = _smoothed(spectra.real**2 + spectra.imag**2)
        consistent = np.clip(overlap_add(spectra * (variance / (variance + noise)))[: len(mono)], low, high)
        guess, previous = consistent + MOMENTUM * (consistent - previous), consistent
    return mono + np.float32(TRUST - DOUBT * np.mean(over | under)) * scale * (previous - signal)
