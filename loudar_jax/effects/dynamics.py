"""Compressors and gates. They work at a control rate, and thresholds count from the loudest 400 ms of their input."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from loudar_jax.codecs.sine_frames import overlap_add, short_spectra
from loudar_jax.effects.filters import Audio, amplitude

_KNEE_DB = 6.0
_FLOOR = 1e-20


class _Detector(NamedTuple):
    power: Audio  # one mean square for each tick
    tick_ms: float

    def mean_over(self, ms: float) -> Audio:
        size = min(max(1, round(ms / self.tick_ms)), len(self.power))
        return np.maximum(ndimage.uniform_filter1d(self.power, size, output=np.float64, mode="constant"), _FLOOR)

    def loudest(self) -> float:
        return float(self.mean_over(400).max())

    def over(self, threshold_db: float, window_ms: float) -> Audio:
        return 10 * np.log10(self.mean_over(window_ms) / self.loudest()) - threshold_db

    def smoothed(self, target_db: Audio, falling_ms: float, rising_ms: float) -> Audio:
        """Linear gains that follow the target, with these time constants."""
        falling, rising = (-math.expm1(-self.tick_ms / ms) for ms in (falling_ms, rising_ms))
        return np.exp(follow(target_db, falling, rising, float(target_db[0])) * (math.log(10) / 20))

    def reduction(self, threshold_db: float, ratio: float, attack_ms: float, release_ms: float) -> Audio:
        over = self.over(threshold_db, window_ms=min(max(3.0, attack_ms), 15.0))
        knee = np.clip(over + _KNEE_DB / 2, 0, _KNEE_DB) ** 2 / (2 * _KNEE_DB)
        return self.smoothed((1 / ratio - 1) * np.maximum(over, knee), attack_ms, release_ms)

    def made_up(self, gains: Audio) -> Audio:
        return gains * math.sqrt(self.loudest() / _Detector(self.power * gains**2, self.tick_ms).loudest())


def follow(targets: Audio, falling: float, rising: float, start: float) -> Audio:
    """One-pole smoothing whose coefficient depends on the direction."""
    value = start
    values = (value := value + (falling if t < value else rising) * (t - value) for t in targets.data)
    return np.fromiter(values, np.float64, len(targets))


def _detect(audio: Audio, rate: int, tick_ms: float = 1.0) -> tuple[Audio, _Detector]:
    """The audio in blocks of one tick, and their power."""
    hop = max(1, round(rate * tick_ms / 1000))
    short = -len(audio) % hop
    blocks = (np.pad(audio, (0, short)) if short else audio).reshape(-1, hop)
    return blocks, _Detector(np.vecdot(blocks, blocks) / hop, 1000 * hop / rate)


def loud_level(audio: Audio, rate: int) -> float:
    """The RMS of the loudest 400 ms, never zero. Unlike `loudest_rms`, it is cheap enough to call in every effect."""
    return math.sqrt(_detect(audio, rate, tick_ms=10)[1].loudest())


def _ramped(blocks: Audio, gains: Audio) -> Audio:
    """Move to each block's gain in a straight line across that block."""
    hop = blocks.shape[1]
    gains = gains.astype(np.float32)[:, None]
    curve = np.diff(gains, axis=0, prepend=gains[:1]) * (np.arange(1 - hop, 1, dtype=np.float32) / hop)
    curve += gains
    curve *= blocks
    return curve.ravel()


def compress(
    audio: Audio, rate: int, threshold_db: float, ratio: float, attack_ms: float, release_ms: float, mix: float
) -> Audio:
    """A soft-knee compressor, made up to the input's level. A `mix` under 1 is parallel compression."""
    blocks, detector = _detect(audio, rate)
    gains = detector.made_up(detector.reduction(threshold_db, ratio, attack_ms, release_ms))
    return _ramped(blocks, 1 - mix + mix * gains)[: len(audio)]


def gate(audio: Audio, rate: int, threshold_db: float, ratio: float, range_db: float, release_ms: float) -> Audio:
    """A downward expander that takes off at most `range_db`."""
    blocks, detector = _detect(audio, rate)
    target_db = np.clip((ratio - 1) * detector.over(threshold_db, window_ms=10), -range_db, 0)
    return _ramped(blocks, detector.smoothed(target_db, release_ms, 2.0))[: len(audio)]


def _bands(audio: Audio, rate: int, hop: int, edges_hz: Sequence[float]) -> tuple[Audio, Audio, list[_Detector]]:
    """Short spectra, the bands' weights on them (zero-phase crossovers of 24 dB an octave), and a detector for each."""
    spectra, freqs = short_spectra(audio, hop), fft.rfftfreq(2 * hop, 1 / rate)
    below = [1 / (1 + (freqs / edge) ** 4) for edge in sorted(edges_hz)]
    weights = np.diff(below, axis=0, prepend=0, append=1).astype(np.float32)
    power = np.abs(spectra) ** 2
    return spectra, weights, [_Detector(np.vecdot(power, weight**2), 1000 * hop / rate) for weight in weights]


def multiband(
    audio: Audio,
    rate: int,
    low_hz: float,
    high_hz: float,
    thresholds_db: Sequence[float],
    ratio: float,
    attack_ms: float,
    release_ms: float,
) -> Audio:
    """Three compressors, each made up to its own band's level."""
    spectra, weights, detectors = _bands(audio, rate, fft.next_fast_len(rate // 190, real=True), [low_hz, high_hz])
    gains = [
        detector.made_up(detector.reduction(threshold_db, ratio, attack_ms, release_ms))
        for detector, threshold_db in zip(detectors, thresholds_db, strict=True)
    ]
    spectra *= np.einsum("bt,bf->tf", np.array(gains, np.float32), weights)
    return overlap_add(spectra)[: len(audio)]


def deess(audio: Audio, rate: int, freq_hz: float, threshold_db: float, ratio: float, release_ms: float) -> Audio:
    """Turn down the band above `freq_hz` while it is loud."""
    spectra, weights, (_, high) = _bands(audio, rate, fft.next_fast_len(rate // 380, real=True), [freq_hz])
    gains = high.reduction(threshold_db, ratio, 1.0, release_ms).astype(np.float32)
    spectra *= weights[0] + gains[:, None] * weights[1]
    return overlap_add(spectra)[: len(audio)]


def gain(audio: Audio, rate: int, gain_db: float) -> Audio:
    return audio * amplitude(gain_db)
