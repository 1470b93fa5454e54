"""DiffVox's chain: EQ and dynamics, then a ping-pong delay and a feedback delay network as sends."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyloudnorm
from scipy import fft, signal

from loudar_jax.audio.resampling import fit_length, resample
from loudar_jax.effects.diffvox.presets import MAX_LOOKAHEAD_MS, RATE
from loudar_jax.effects.dynamics import follow
from loudar_jax.effects.filters import Audio, amplitude, convolve, equalise, peak

Preset = Mapping[str, Any]

INPUT_LUFS = -18.0
_DELAY_SAMPLES = 4 * RATE
_REVERB_SAMPLES = 12 * RATE
_LINES = np.array([997, 1153, 1327, 1559, 1801, 2099])
_LOOKAHEAD_TAPS = np.arange(-(RATE // 1000), RATE * MAX_LOOKAHEAD_MS // 1000 + 1)


def levelling_db(mono: Audio, rate: int) -> float:
    """The gain that brings a clip to the loudness that the presets' thresholds assume. Silence gets none."""
    # Measured at full scale and over at least a second: the meter ignores quiet clips and refuses short ones.
    scale = 1 / peak(mono)
    loudness = pyloudnorm.Meter(rate).integrated_loudness(np.resize(mono * scale, max(len(mono), rate)))
    return float(INPUT_LUFS - loudness + 20 * math.log10(scale)) if math.isfinite(loudness) else 0.0


def diffvox(mono: Audio, rate: int, preset: Preset) -> Audio:
    """Apply a preset, without levelling the input. Gives float32 (samples, 2) at the input's rate and length."""
    # One sample more, so that even the shortest clip is not resampled to nothing.
    source = mono if rate == RATE else resample(np.pad(mono, (0, rate // RATE + 1)), rate, RATE)
    voice = dynamics(equalise(source.astype(np.float64), RATE, preset["eq"]), preset["dynamics"]).astype(np.float32)
    echoes = delay(voice, preset["delay"])
    tail = reverb(voice + preset["delay_to_reverb_send"] * echoes, preset["reverb"])
    stereo = _pan(preset["direct_pan"]) * voice + echoes + tail
    return fit_length(resample(stereo.T, RATE, rate), len(mono))


def _pan(position: float) -> Audio:
    angle = (position + 100) / 200 * math.pi / 2
    return math.sqrt(2) * np.array([[math.cos(angle)], [math.sin(angle)]], np.float32)


def dynamics(mono: Audio, settings: Preset) -> Audio:
    """The compressor and expander, sample by sample."""
    k = settings["rms_coef"]
    level_db = 10 * np.log10(signal.lfilter([k], [1, k - 1], np.maximum(mono**2, 1e-8)))
    compression, expansion = (
        (1 - 1 / settings[f"{side}_ratio"]) * (settings[f"{side}_threshold_db"] - level_db) for side in ("comp", "exp")
    )
    attack, release = (-math.expm1(-2200 / (settings[key] * RATE)) for key in ("attack_ms", "release_ms"))
    gains = follow(10 ** (np.minimum(0, np.minimum(compression, expansion)) / 20), attack, release, start=1.0)
    kernel = np.sinc(_LOOKAHEAD_TAPS - settings["lookahead_ms"] * RATE / 1000)
    padded = np.pad(gains, (-_LOOKAHEAD_TAPS[0], _LOOKAHEAD_TAPS[-1]), mode="edge")
    return mono * convolve(padded, kernel[::-1])[len(kernel) - 1 :] * amplitude(settings["makeup_db"])


def delay(mono: Audio, settings: Preset) -> Audio:
    """The echoes, (2, samples). They are a finite sum, because some presets would diverge as a recursion."""
    samples = settings["time_ms"] * RATE / 1000
    once = fft.rfft(equalise(np.sinc(np.arange(_DELAY_SAMPLES) - samples), RATE, [settings["filter"]]))
    echo, odd_and_even = settings["gain"] * once, np.zeros((2, len(once)), complex)
    for n in range(_DELAY_SAMPLES // math.floor(samples + 1)):
        odd_and_even[n % 2] += echo
        echo *= settings["feedback"] * once
    odd, even = fft.irfft(odd_and_even)
    return _pan(settings["odd_pan"]) * convolve(mono, odd) + _pan(settings["even_pan"]) * convolve(mono, even)


def reverb(stereo: Audio, settings: Preset) -> Audio:
    """The feedback delay network's output, (2, samples) in and out."""
    responses = fft.irfft(_transfer(settings))
    mixed = [convolve(stereo[0], left) + convolve(stereo[1], right) for left, right in responses]
    return equalise(np.array(mixed), RATE, settings["eq"])


@functools.cache
def _line_advances() -> Audio:
    return np.exp(2j * np.pi * fft.rfftfreq(_REVERB_SAMPLES) * _LINES[:, None]).astype(np.complex64)


def _transfer(settings: Preset) -> Audio:
    """C (diag(e^{jωm}) - U diag(gains))⁻¹ B, as (out, in, frequency)."""
    advances, lines = _line_advances(), len(_LINES)
    bins, knots = advances.shape[1], settings["decay_gains"]
    curve = np.interp(np.linspace(0, len(knots) - 1, bins), np.arange(len(knots)), knots).astype(np.float32)
    gains = curve ** (_LINES / _LINES[0]).astype(np.float32)[:, None]
    feedback, inputs, outputs = (np.array(settings[key]) for key in ("feedback_matrix", "input_gains", "output_gains"))
    system = np.block([[-feedback, inputs], [-outputs, np.zeros((2, 2))]]).astype(np.complex64)
    result, chunk = np.empty((2, 2, bins), np.complex64), 1024
    # Eliminating the lines leaves the transfer matrix in the corner. The loop loses energy, so no pivot is zero,
    # and one elimination across many frequencies is several times faster than a LAPACK call for each.
    for start in range(0, bins, chunk):
        these = slice(start, min(start + chunk, bins))
        matrix = np.repeat(system[..., None], these.stop - start, axis=2)
        matrix[:lines, :lines] *= gains[:, these]
        matrix[range(lines), range(lines)] += advances[:, these]
        for n in range(lines):
            matrix[n + 1 :, n + 1 :] -= matrix[n + 1 :, n, None] * (matrix[n, n + 1 :] * (1 / matrix[n, n]))
        result[..., these] = matrix[lines:, lines:]
    return result
