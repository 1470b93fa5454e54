"""DiffVox's vocal chain: EQ and dynamics, then a ping-pong delay and a feedback delay network as sends.

A folder of presets holds unconstrained network parameters, which `load_presets` turns into physical units.
"""

import functools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyloudnorm
from scipy import fft, signal, special

from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.effects.dynamics import follow
from loudar_jax.effects.filters import Audio, amplitude, convolve, equalise, peak
from loudar_jax.errors import LoudarError
from loudar_jax.settings import Settings

RATE = 44100
MAX_LOOKAHEAD_MS = 15
_MAX_DECAY_GAIN = 0.98279762
_SHELF_Q = 0.707
_REMEDY = "Give the folder presets/internal of github.com/SonyResearch/diffvox."

# A filter's type, and the ranges of its frequency and its Q.
_Filter = tuple[str, tuple[float, float], tuple[float, float] | None]
_EQ: list[_Filter] = [
    ("peak", (33, 5400), (0.2, 20)),
    ("peak", (200, 17500), (0.2, 20)),
    ("low_shelf", (30, 200), None),
    ("high_shelf", (750, 8300), None),
    ("low_pass", (200, 18000), (0.5, 10)),
    ("high_pass", (16, 5300), (0.5, 10)),
]
_DELAY_FILTER: _Filter = ("low_pass", (200, 16000), (0.5, 2))
_REVERB_EQ: list[_Filter] = [
    ("peak", (200, 2500), (0.1, 3)),
    ("peak", (600, 7000), (0.1, 3)),
    ("low_shelf", (30, 450), None),
    ("high_shelf", (1500, 16000), None),
]

Preset = Mapping[str, Any]

INPUT_LUFS = -18.0
_DELAY_SAMPLES = 4 * RATE
_REVERB_SAMPLES = 12 * RATE
_LINES = np.array([997, 1153, 1327, 1559, 1801, 2099])
_LOOKAHEAD_TAPS = np.arange(-(RATE // 1000), RATE * MAX_LOOKAHEAD_MS // 1000 + 1)


def load_presets(folder: Path | str) -> list[Settings]:
    """The presets that `train_index.npy` names, in its order, or every row where the folder has no such file."""
    folder = Path(folder)
    try:
        shapes = _read_shapes(folder / "info.json")
        table = _read_array(folder / "raw_params.npy")
        index = folder / "train_index.npy"
        rows = _read_array(index).tolist() if index.exists() else range(len(table))
        if not rows or not np.isfinite(table[rows]).all():
            raise ValueError("the table is empty or holds NaN")
        return [{"id": n, "source_row": row, **_physical(_Row(table[row], shapes))} for n, row in enumerate(rows)]
    except OSError as error:
        raise LoudarError(f"{error.filename}: cannot read ({error.strerror}). {_REMEDY}") from error
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise LoudarError(f"{folder}: does not hold DiffVox presets ({cause}). {_REMEDY}") from error


def _read_shapes(path: Path) -> dict[str, list[int]]:
    try:
        info = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path.name} is not JSON: {error}") from error
    shapes = dict(zip(info["params_keys"], info["params_original_shapes"], strict=True))
    for key, shape in shapes.items():
        if not all(type(size) is int for size in shape):
            raise ValueError(f"{path.name} gives {key} the shape {shape}, which is not a list of integers")
    return shapes


def _read_array(path: Path) -> np.ndarray:
    try:
        # Mapped, so that a false header cannot claim memory. This also refuses pickles.
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except ValueError as error:
        raise ValueError(f"{path.name} is not a complete array of numbers") from error


class _Row:
    def __init__(self, values: np.ndarray, shapes: Mapping[str, list[int]]):
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        if values.shape != (ends[-1],):
            raise ValueError(f"info.json describes {ends[-1]} values a row, but raw_params.npy has {values.size}")
        pieces = np.split(values.astype(np.float64), ends[:-1])
        self._values = dict(zip(shapes, pieces, strict=True))

    def plain(self, block: str, name: str, shape: tuple[int, ...] = ()) -> Any:
        return self._values[f"{block}.params.{name}"].reshape(shape)

    def raw(self, block: str, name: str, shape: tuple[int, ...] = ()) -> Any:
        return self.plain(block, f"parametrizations.{name}.original", shape)

    def within(self, block: str, name: str, low: float = 0, high: float = 1, shape: tuple[int, ...] = ()) -> Any:
        return (low + (high - low) * special.expit(self.raw(block, name, shape))).tolist()

    def band(self, block: str, layout: _Filter) -> Settings:
        type, freqs, qs = layout
        q = self.within(block, "Q", *qs) if qs else _SHELF_Q
        band = {"type": type, "freq_hz": self.within(block, "freq", *freqs), "q": q}
        return band if type.endswith("pass") else {**band, "gain_db": self.plain(block, "gain").tolist()}

    def pan(self, block: str) -> float:
        return self.within(block, "pan", -100, 100)

    def milliseconds(self, block: str, name: str) -> float:
        """The time for the one-pole coefficient `sigmoid(raw)`, which is `1 - exp(-2200 / (ms * RATE))`."""
        return 2200 / RATE / float(np.logaddexp(0, self.raw(block, name)))


def _rotation(raw: np.ndarray) -> np.ndarray:
    """expm(T - Tᵀ) of the strict upper triangle T. SciPy's `expm` wakes BLAS threads, which stall on a busy machine."""
    upper = np.triu(raw, 1)
    angles, axes = np.linalg.eigh(1j * (upper - upper.T))
    return ((axes * np.exp(-1j * angles)) @ axes.conj().T).real


def _physical(row: _Row) -> Settings:
    delay, reverb = "7.effects.0", "7.effects.1"
    return {
        "eq": [row.band(str(n), layout) for n, layout in enumerate(_EQ)],
        "dynamics": {
            "comp_threshold_db": row.plain("6", "cmp_th").tolist(),
            "comp_ratio": row.within("6", "cmp_ratio", 1, 20),
            "exp_threshold_db": row.plain("6", "exp_th").tolist(),
            "exp_ratio": row.within("6", "exp_ratio"),
            "attack_ms": row.milliseconds("6", "at"),
            "release_ms": row.milliseconds("6", "rt"),
            "rms_coef": row.within("6", "avg_coef"),
            "makeup_db": row.plain("6", "make_up").tolist(),
            "lookahead_ms": abs(row.raw("6", "lookahead").tolist()) % MAX_LOOKAHEAD_MS,
        },
        "delay": {
            "time_ms": row.within(delay, "delay", 100, 1000),
            "feedback": row.within(delay, "feedback"),
            "gain": row.within(delay, "gain"),
            "filter": row.band(f"{delay}.eq", _DELAY_FILTER),
            "odd_pan": row.pan(f"{delay}.odd_pan"),
            "even_pan": row.pan(f"{delay}.even_pan"),
        },
        "reverb": {
            "input_gains": row.plain(reverb, "b", (6, 2)).tolist(),
            "output_gains": row.plain(reverb, "c", (2, 6)).tolist(),
            "feedback_matrix": _rotation(row.raw(reverb, "U", (6, 6))).tolist(),
            "decay_gains": row.within(reverb, "gamma", 0, _MAX_DECAY_GAIN, (-1,)),
            "eq": [row.band(f"{reverb}.eq.{n}", layout) for n, layout in enumerate(_REVERB_EQ)],
        },
        "delay_to_reverb_send": row.within("7", "sends_0"),
        "direct_pan": row.pan("7.pan"),
    }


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
