"""Read a DiffVox preset folder, whose rows are unconstrained network parameters, into physical units."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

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
