"""Compressors and gates. They work at a control rate, and thresholds count from the loudest 400 ms of their input."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from loudar_jax.effects.filters import Audio, amplitude, split

CONTROL_RATE = 1000
_KNEE_DB = 6.0


def _hop(rate: int) -> int:
    return max(1, round(rate / CONTROL_RATE))


def _blocks(audio: Audio, rate: int) -> Audio:
    hop = _hop(rate)
    short = -len(audio) % hop
    return (np.pad(audio, (0, short)) if short else audio).reshape(-1, hop)


def _block_power(blocks: Audio) -> Audio:
    return np.einsum("ij,ij->i", blocks, blocks).astype(np.float64) / blocks.shape[1] + 1e-20


def _mean_over(power: Audio, ms: float) -> Audio:
    size = min(max(1, round(ms * CONTROL_RATE / 1000)), len(power))
    return np.maximum(ndimage.uniform_filter1d(power, size, mode="constant"), 1e-20)


def loud_level(audio: Audio, rate: int) -> float:
    """The RMS of the loudest 400 ms, at the control rate. It is never zero."""
    return math.sqrt(_mean_over(_block_power(_blocks(audio, rate)), 400).max())


def follow(targets: Audio, falling: float, rising: float, start: float) -> Audio:
    """One-pole smoothing whose coefficient depends on the direction."""
    value = start
    return np.array([value := value + (falling if t < value else rising) * (t - value) for t in targets.tolist()])


def _coefficient(ms: float) -> float:
    return -math.expm1(-1000 / (ms * CONTROL_RATE))


def _over_threshold(blocks: Audio, threshold_db: float, window_ms: float) -> Audio:
    power = _block_power(blocks)
    return 10 * np.log10(_mean_over(power, window_ms) / _mean_over(power, 400).max()) - threshold_db


def _with_gains(blocks: Audio, gains: Audio, length: int) -> Audio:
    """Ramp to each block's gain across that block."""
    hop = blocks.shape[1]
    ramp = np.arange(1, hop + 1, dtype=np.float32) / hop
    gains = gains.astype(np.float32)[:, None]
    curve = np.diff(gains, axis=0, prepend=gains[:1]) * (ramp - 1)
    curve += gains
    curve *= blocks
    return curve.ravel()[:length]


def compress(
    audio: Audio, rate: int, threshold_db: float, ratio: float, attack_ms: float, release_ms: float, mix: float = 1.0
) -> Audio:
    """A soft-knee compressor, made up to the input's level. A `mix` under 1 is parallel compression."""
    blocks = _blocks(audio, rate)
    gains = _compressor_gains(blocks, threshold_db, ratio, attack_ms, release_ms)
    power = _block_power(blocks)
    makeup = math.sqrt(_mean_over(power, 400).max() / _mean_over(power * gains**2, 400).max())
    return _with_gains(blocks, 1 - mix + mix * makeup * gains, len(audio))


def _compressor_gains(blocks: Audio, threshold_db: float, ratio: float, attack_ms: float, release_ms: float) -> Audio:
    over = _over_threshold(blocks, threshold_db, window_ms=min(max(3.0, attack_ms), 15.0))
    knee = np.clip(over + _KNEE_DB / 2, 0, _KNEE_DB) ** 2 / (2 * _KNEE_DB)
    target_db = (1 / ratio - 1) * np.maximum(over, knee)
    return 10 ** (follow(target_db, _coefficient(attack_ms), _coefficient(release_ms), target_db[0]) / 20)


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
    low, rest = split(audio, rate, low_hz)
    bands = low, *split(rest, rate, high_hz)
    result = np.zeros_like(audio)
    for band, threshold_db in zip(bands, thresholds_db, strict=True):
        result += compress(band, rate, threshold_db, ratio, attack_ms, release_ms)
    return result


def deess(audio: Audio, rate: int, freq_hz: float, threshold_db: float, ratio: float, release_ms: float) -> Audio:
    """Turn down the band above `freq_hz` while it is loud."""
    low, high = split(audio, rate, freq_hz)
    blocks = _blocks(high, rate)
    return low + _with_gains(blocks, _compressor_gains(blocks, threshold_db, ratio, 1.0, release_ms), len(audio))


def gate(audio: Audio, rate: int, threshold_db: float, ratio: float, range_db: float, release_ms: float) -> Audio:
    """A downward expander that takes off at most `range_db`."""
    blocks = _blocks(audio, rate)
    target_db = np.clip((ratio - 1) * _over_threshold(blocks, threshold_db, window_ms=10), -range_db, 0)
    gains_db = follow(target_db, _coefficient(release_ms), _coefficient(2.0), target_db[0])
    return _with_gains(blocks, 10 ** (gains_db / 20), len(audio))


def gain(audio: Audio, rate: int, gain_db: float) -> Audio:
    return audio * amplitude(gain_db)
