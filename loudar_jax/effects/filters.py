"""Filters, and the small signal tools that the effects share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

Audio = NDArray[Any]
Band = Mapping[str, Any]

BAND_TYPES = ("peak", "low_shelf", "high_shelf", "low_pass", "high_pass")
BUTTERWORTH_Q = math.sqrt(0.5)


def amplitude(db: float) -> float:
    return 10 ** (db / 20)


def peak(audio: Audio) -> float:
    """The largest magnitude, kept above zero so that silence can be divided by it."""
    return max(float(audio.max()), -float(audio.min()), 1e-9)


def biquad(rate: int, type: str, freq_hz: float, q: float = BUTTERWORTH_Q, gain_db: float = 0.0) -> list[float]:
    """One second-order section from the Audio EQ Cookbook, in its Q form. Frequencies stop just short of Nyquist."""
    omega = 2 * math.pi * min(freq_hz / rate, 0.49)
    cos, alpha, gain = math.cos(omega), math.sin(omega) / (2 * q), amplitude(gain_db / 2)
    if type == "peak":
        b = [1 + alpha * gain, -2 * cos, 1 - alpha * gain]
        a = [1 + alpha / gain, -2 * cos, 1 - alpha / gain]
    else:
        # Each high form is the low form mirrored about half of Nyquist.
        side = {"low_pass": 1, "low_shelf": 1, "high_pass": -1, "high_shelf": -1}[type]
        mirrored = side * cos
        if type.endswith("pass"):
            b = [(1 - mirrored) / 2, side * (1 - mirrored), (1 - mirrored) / 2]
            a = [1 + alpha, -2 * cos, 1 - alpha]
        else:
            plus, minus, width = gain + 1, gain - 1, 2 * math.sqrt(gain) * alpha
            top, bottom = plus - minus * mirrored, plus + minus * mirrored
            b = [gain * (top + width), 2 * side * gain * (minus - plus * mirrored), gain * (top - width)]
            a = [bottom + width, -2 * side * (minus + plus * mirrored), bottom - width]
    return [coefficient / a[0] for coefficient in b + a]


def butterworth(rate: int, type: str, freq_hz: float, order: int = 2) -> list[list[float]]:
    """The sections of a low or high pass of even order. SciPy's designer takes as long as the filtering itself."""
    angles = [math.pi * (2 * section + 1) / (2 * order) for section in range(order // 2)]
    return [biquad(rate, type, freq_hz, 0.5 / math.cos(angle)) for angle in angles]


def without_denormals(audio: Audio) -> Audio:
    """A float64 copy for a recursive filter, whose state would otherwise decay into numbers that are very slow."""
    copy = audio.astype(np.float64)
    copy[..., ::61] += 1e-100
    return copy


def run_sections(audio: Audio, sections: Sequence[Sequence[float]]) -> Audio:
    """Filter the last axis from rest. Low sections need float64, which costs no more in a recursion."""
    if not sections:
        return audio
    return signal.sosfilt(np.array(sections), without_denormals(audio)).astype(audio.dtype)


def equalise(audio: Audio, rate: int, bands: Sequence[Band]) -> Audio:
    """Apply biquads in series. Each band is a mapping of `type`, `freq_hz`, and optionally `q` and `gain_db`."""
    return run_sections(audio, [biquad(rate, **band) for band in bands])


def lowpass(audio: Audio, rate: int, cutoff_hz: float, order: int) -> Audio:
    if cutoff_hz >= rate / 2:
        return audio
    return run_sections(audio, butterworth(rate, "low_pass", cutoff_hz, order))


def _rows(audio: Audio, size: int, width: int) -> Audio:
    """Consecutive pieces of `size` samples, each followed by zeros up to `width`."""
    whole, rest = divmod(len(audio), size)
    rows = np.zeros((whole + bool(rest), width), audio.dtype)
    rows[:whole, :size] = audio[: whole * size].reshape(whole, size)
    rows[whole:, :rest] = audio[whole * size :]
    return rows


def convolve(audio: Audio, response: Audio) -> Audio:
    """Causal convolution of mono audio, with the tail cut.

    Both are cut into pieces, since a batch of short transforms is vectorised and stays in the cache. That makes it
    two to three times as fast as SciPy's `fftconvolve` and `oaconvolve`.
    """
    response = response[: len(audio)].astype(audio.dtype, copy=False)
    size = max(1024, 2 ** math.ceil(math.log2(len(response) / 12)))
    pieces, parts = (fft.rfft(_rows(samples, size, 2 * size)) for samples in (audio, response))
    total = pieces * parts[0]
    for lag in range(1, len(parts)):
        total[lag:] += pieces[:-lag] * parts[lag]
    rows = fft.irfft(total, overwrite_x=True)
    rows[1:, :size] += rows[:-1, size:]
    return rows[:, :size].ravel()[: len(audio)]


def random_spectra(rng: np.random.Generator, frames: int, bins: int) -> Audio:
    """Spectra that `overlap_add` turns into white noise of unit power.

    Uniform numbers are several times cheaper than normal ones, and Gaussian after the transform.
    """
    parts = rng.random((frames, 2 * bins), dtype=np.float32)
    parts -= 0.5
    parts *= math.sqrt(6)
    return parts.view(np.complex64)
