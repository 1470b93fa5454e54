"""Distances between a clean clip and an estimate, of one length. None depends on level.

All but `mel_distance`, which is public, take only mono at `RATE`.
"""

import functools
import warnings
from collections.abc import Iterator

import numpy as np
import pystoi
import scipy.fft
import scipy.signal
from numpy.typing import ArrayLike

from loudar_jax.audio.samples import mix_down, resample
from loudar_jax.errors import UsageError

RATE = 48_000
SI_SDR_LIMIT_DB = 60.0

_MEL_WINDOW, _MEL_HOP, _MEL_BANDS = 2048, 768, 128
_LOUD_DB, _FLOOR_DB = -30.0, -60.0
# FFT size, window length and hop: the defaults of auraloss, which most papers report.
_RESOLUTIONS = ((1024, 600, 120), (2048, 1200, 240), (512, 240, 50))
_STFT_RMS, _STFT_FLOOR = 0.1, 1e-8
_FRAMES_AT_ONCE = 256
_MOST_CHANNELS = 64
_NO_STOI = 1e-5  # pystoi's answer for too short a clip


def _power_blocks(padded: np.ndarray, window: np.ndarray, hop: int) -> Iterator[np.ndarray]:
    """The power spectrogram, a few frames at a time, so that long files need little memory."""
    frames = np.lib.stride_tricks.sliding_window_view(padded, len(window))[::hop]
    for first in range(0, len(frames), _FRAMES_AT_ONCE):
        spectrum = scipy.fft.rfft(frames[first : first + _FRAMES_AT_ONCE] * window)
        yield spectrum.real**2 + spectrum.imag**2


@functools.cache
def _mel_triangles() -> np.ndarray:
    """(bins, bands) triangles of height 1, evenly spaced on the HTK mel scale from 40 Hz to 20 kHz."""
    corners = 700 * np.expm1(np.linspace(np.log1p(40 / 700), np.log1p(20_000 / 700), _MEL_BANDS + 2))
    low, centre, high = corners[:-2], corners[1:-1], corners[2:]
    hertz = scipy.fft.rfftfreq(_MEL_WINDOW, 1 / RATE)[:, None]
    return np.maximum(0, np.minimum((hertz - low) / (centre - low), (high - hertz) / (high - centre)))


def mel_levels(mono: np.ndarray, hop: int = _MEL_HOP) -> np.ndarray:
    """(frames, 128) band levels in dB."""
    padded = np.pad(mono, _MEL_WINDOW // 2)
    blocks = _power_blocks(padded, np.hanning(_MEL_WINDOW), hop)
    return 10 * np.log10(np.concatenate([power @ _mel_triangles() for power in blocks]) + 1e-20)


def mel_distance(clean: ArrayLike, estimate: ArrayLike, rate: float = RATE) -> float:
    """How far `estimate` is from `clean` in dB, whatever their levels: the "Mel dB" of `loudar evaluate`.

    Both are (samples,) or (samples, channels) at `rate`, of one length and in time with each other, and are mixed to
    mono. The figure is the mean error in 128 mel bands, wherever either is within 60 dB of the clean clip's peak.
    Other shapes, samples that are not finite and a silent `clean` raise `UsageError`.
    """
    if not 0 < rate < np.inf:
        raise UsageError(f"rate: expected samples a second, such as 44100, got {rate}.")
    clean, estimate = _mixed_down(clean, "clean"), _mixed_down(estimate, "estimate")
    if len(clean) != len(estimate):
        raise UsageError(f"clean has {len(clean)} samples and estimate {len(estimate)}. Cut them to their common part.")
    if not clean.any():
        raise UsageError("clean: is silent in mono, so nothing can be compared with it. Give another clip.")
    target, actual = (mel_levels(resample(mono, rate, RATE)) for mono in (clean, estimate))
    target -= target.max()
    loud = target > _LOUD_DB
    actual += target[loud].mean() - actual[loud].mean()
    error = np.abs(target.clip(min=_FLOOR_DB) - actual.clip(min=_FLOOR_DB))
    return float(error.mean(where=np.maximum(target, actual) > _FLOOR_DB))


def _mixed_down(audio: ArrayLike, name: str) -> np.ndarray:
    samples = np.asarray(audio, np.float32)
    if samples.ndim not in (1, 2) or not samples.size or samples[0].size > _MOST_CHANNELS:
        raise UsageError(f"{name}: has the shape {samples.shape}. Give (samples,) or (samples, channels).")
    if not np.isfinite(samples).all():
        raise UsageError(f"{name}: has samples that are NaN or infinite. Check what made it.")
    return mix_down(samples)


def stft_distance(clean: np.ndarray, estimate: np.ndarray) -> float:
    """Spectral convergence plus mean log-magnitude error, averaged over three resolutions, at equal RMS."""
    pair = _at_fixed_rms(clean), _at_fixed_rms(estimate)
    return float(np.mean([_one_resolution(pair, *resolution) for resolution in _RESOLUTIONS]))


def _at_fixed_rms(mono: np.ndarray) -> np.ndarray:
    rms = np.sqrt(np.mean(np.square(mono, dtype=np.float64)))
    return (mono * (_STFT_RMS / (rms or 1.0))).astype(np.float32)


def _one_resolution(pair: tuple[np.ndarray, np.ndarray], size: int, length: int, hop: int) -> float:
    window = np.pad(scipy.signal.get_window("hann", length), (size - length) // 2).astype(np.float32)
    streams = [_power_blocks(np.pad(mono, size // 2, mode="reflect"), window, hop) for mono in pair]
    squared_error = energy = log_error = cells = 0.0
    for powers in zip(*streams, strict=True):
        target, actual = (np.sqrt(power.clip(min=_STFT_FLOOR)) for power in powers)
        squared_error += float(np.square(target - actual).sum())
        energy += float(np.square(target).sum())
        log_error += float(np.abs(np.log(actual / target)).sum())
        cells += target.size
    return np.sqrt(squared_error / energy) + log_error / cells


def si_sdr(clean: np.ndarray, estimate: np.ndarray) -> float:
    """Scale-invariant signal-to-distortion ratio in dB, kept within ±60 so that means stay finite."""
    unexplained = 1 - _cosine(clean, estimate) ** 2
    with np.errstate(divide="ignore"):
        ratio_db = 10 * (np.log10(1 - unexplained) - np.log10(unexplained))
    return float(np.clip(ratio_db, -SI_SDR_LIMIT_DB, SI_SDR_LIMIT_DB))


def estoi(clean: np.ndarray, estimate: np.ndarray) -> float:
    """Extended short-time objective intelligibility, up to 1. NaN where `clean` sounds for less than about 0.4 s."""
    # pystoi dithers from NumPy's global generator, and that decides the score wherever an output is silent.
    state = np.random.get_state()
    np.random.seed(0)
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            score = float(pystoi.stoi(clean, estimate, RATE, extended=True))
    finally:
        np.random.set_state(state)
    return np.nan if score == _NO_STOI else score


def cosine_distance(a: np.ndarray, b: np.ndarray) -> float:
    """One minus the cosine similarity, from 0 to 2. A zero vector is at 1 from everything."""
    return 1 - _cosine(a, b)


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    a, b = a.astype(np.float64), b.astype(np.float64)
    norms = np.linalg.norm(a) * np.linalg.norm(b)
    return float(np.clip(a @ b / norms, -1, 1)) if norms else 0.0
