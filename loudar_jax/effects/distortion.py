"""Saturation and guitar amplifiers. Drive counts from the input's own peak, so its level does not matter."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import soxr
from scipy import fft, signal

from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, amplitude, biquad, butterworth, convolve, peak, run_sections

# Each has slope 1 at zero and tends to ±1; they differ in how suddenly they bend.
CURVES: dict[str, Callable[[Any], Audio]] = {
    "soft": lambda x: x / (1 + np.abs(x)),
    "tanh": np.tanh,
    "hard": lambda x: x / np.sqrt(np.sqrt(1 + np.square(np.square(x)))),
}


def _shape(audio: Audio, curve: str, drive_db: float, bias: float) -> Audio:
    """Drive the audio into a waveshaper. `bias` moves the operating point, which adds even harmonics."""
    driven = audio * (amplitude(drive_db) / peak(audio))
    driven += bias
    return CURVES[curve](driven) - CURVES[curve](np.float32(bias))


def coupling(rate: int, freq_hz: float) -> list[float]:
    """A first-order high pass, like the capacitor that takes a stage's offset away."""
    pole = math.exp(-2 * math.pi * freq_hz / rate)
    return [(1 + pole) / 2, -(1 + pole) / 2, 0, 1, -pole, 0]


def saturate(audio: Audio, rate: int, curve: str, drive_db: float, bias: float, mix: float) -> Audio:
    """A waveshaper at the input's level, as a tape, valve or transformer is used on a voice."""
    shaped = _shape(audio, curve, drive_db, bias)
    if bias:
        shaped = run_sections(shaped, [coupling(rate, 5)])
    shaped *= mix * loud_level(audio, rate) / loud_level(shaped, rate)
    return shaped + (1 - mix) * audio


def amp(
    audio: Audio,
    rate: int,
    tight_hz: float,
    boost_hz: float,
    boost_db: float,
    curve: str,
    drive_db: float,
    bias: float,
    stages: int,
    bass_db: float,
    mid_hz: float,
    mid_db: float,
    treble_db: float,
    cabinet_low_hz: float,
    cabinet_high_hz: float,
    ripple_db: float,
    seed: int,
    tilt_db: float = 0.0,
    reflection_ms: float = 1.0,
    mix: float = 0.0,
) -> Audio:
    """Input filter, clipping stages that share the drive, tone controls, a synthetic cabinet and its microphone.

    The microphone's place tilts the middle by `tilt_db` an octave, and adds the share `mix` of a delayed copy.
    """
    voicing = [coupling(rate, tight_hz), biquad(rate, "peak", boost_hz, 0.5, boost_db)]
    driven = run_sections(audio, voicing)
    # Only a hard drive makes harmonics that fold back audibly, and oversampling doubles the cost.
    inner_rate = 2 * rate if drive_db > 24 else rate
    if inner_rate != rate:
        driven = soxr.resample(driven, rate, inner_rate, "LQ")
    for stage in range(stages):
        if stage:
            driven = -run_sections(driven, [coupling(inner_rate, 30)])
        driven = _shape(driven, curve, drive_db / stages, bias)
    if inner_rate != rate:
        driven = soxr.resample(driven, inner_rate, rate, "LQ")
    tone = [
        biquad(rate, "low_shelf", 160, gain_db=bass_db),
        biquad(rate, "peak", mid_hz, 0.6, mid_db),
        biquad(rate, "high_shelf", 2200, gain_db=treble_db),
        biquad(rate, "high_pass", cabinet_low_hz, 1.2),
        *butterworth(rate, "low_pass", cabinet_high_hz, 6),
    ]
    microphone = partial(_microphone, tilt_db=tilt_db, reflection_ms=reflection_ms, mix=mix)
    result = convolve(driven, _cabinet(rate, tone, microphone, ripple_db, np.random.default_rng(seed)))
    # Every stage after the first has inverted the signal.
    return result * ((-1) ** (stages - 1) * loud_level(audio, rate) / loud_level(result, rate))


def _microphone(freqs: np.ndarray, tilt_db: float, reflection_ms: float, mix: float) -> np.ndarray:
    slope = 10 ** (tilt_db / 20 * np.log2(np.clip(freqs, 150, 1800) / 500))
    return slope * np.abs(1 + mix * np.exp(-2j * np.pi * freqs * reflection_ms / 1000))


def _cabinet(
    rate: int,
    sections: list[list[float]],
    microphone: Callable[[np.ndarray], np.ndarray],
    ripple_db: float,
    rng: np.random.Generator,
) -> Audio:
    """The minimum-phase response of `sections`, with the peaks and notches of a cone that breaks up."""
    size = 2 ** math.ceil(math.log2(rate / 12))
    freqs = fft.rfftfreq(size, 1 / rate)
    octaves = np.log2(np.maximum(freqs, 20) / 1000)
    ripple = np.zeros_like(freqs)
    for spacing, weight in (1.0, 0.6), (1 / 4, 0.7), (1 / 14, 0.5):
        knots = np.arange(-6, octaves[-1] + 1, spacing)
        ripple += weight * np.interp(octaves, knots, rng.normal(size=len(knots)))
    ripple *= ripple_db * np.interp(octaves, [-2, 2], [0.4, 1.3])
    # A real cabinet's treble falls steeply and then levels out.
    magnitude = np.abs(signal.sosfreqz(sections, freqs, fs=rate)[1]) + amplitude(rng.uniform(-60, -30)) * (freqs > 500)
    cepstrum = fft.irfft(np.log(magnitude * microphone(freqs) + 1e-4) + ripple * (math.log(10) / 20))
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return fft.irfft(np.exp(fft.rfft(cepstrum)))[: size // 2]
