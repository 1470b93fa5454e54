"""The values that each setting of an effect may take. Settings of the same name share their limits."""

from collections.abc import Mapping
from typing import Any

from loudar_jax.effects.distortion import CURVES
from loudar_jax.effects.filters import BAND_TYPES
from loudar_jax.errors import UsageError
from loudar_jax.settings import check_choice

_BY_UNIT = {"hz": (1, 200_000), "db": (-120, 120), "ms": (0.01, 10_000)}
_RANGES = {
    **dict.fromkeys(["strength", "untouched", "mix", "early", "hum"], (0, 1)),
    **dict.fromkeys(["gain_db", "boost_db", "bass_db", "mid_db", "treble_db"], (-40, 40)),
    "bandwidth_hz": (500, 200_000),
    "bass_ratio": (0.1, 4),
    "bias": (-2, 2),
    "bit_depth": (0, 32),
    "build_ms": (0.1, 1000),
    "cents": (0, 200),
    "damping_hz": (200, 200_000),
    "decay_s": (0.05, 30),
    "delay_ms": (1, 10_000),
    "drive_db": (-40, 100),
    "droop_db": (0, 60),
    "feedback": (0, 0.99),
    "frame_ms": (2, 200),
    "level_db": (-120, 40),
    "mains_hz": (20, 400),
    "predelay_ms": (0, 1000),
    "q": (0.05, 50),
    "range_db": (0, 120),
    "ratio": (1, 1000),
    "ripple_db": (0, 12),
    "seed": (0, 2**32 - 1),
    "speed_hz": (0.01, 20),
    "stages": (1, 6),
    "tilt_db": (-12, 12),
    "voices": (1, 8),
}
_CHOICES: dict[str, tuple[Any, ...]] = {
    "alias": (True, False),
    "curve": tuple(CURVES),
    "holes": (True, False),
    "order": tuple(range(2, 25, 2)),
    "type": BAND_TYPES,
}
_BAND_KEYS = {"type", "freq_hz", "q", "gain_db"}
_MAX_BANDS = 32


def check_settings(settings: Mapping[str, Any]) -> None:
    for name, value in settings.items():
        if name == "bands":
            _check_bands(value)
        elif name == "thresholds_db":
            if len(value) != 3:
                raise UsageError(f"{name}: expected three numbers, for the low, middle and high band.")
            for threshold in value:
                _check_number(name, threshold)
        elif name not in _CHOICES:
            _check_number(name, value)
        else:
            check_choice(_CHOICES[name], value, name)


def _check_number(name: str, value: Any) -> None:
    low, high = _RANGES.get(name) or _BY_UNIT[name.rpartition("_")[2]]
    if type(value) not in (int, float) or not low <= value <= high:
        raise UsageError(f"{name}: expected a number from {low} to {high}, got {value!r}.")


def _check_bands(bands: list[Any]) -> None:
    well_formed = all(isinstance(band, dict) and {"type", "freq_hz"} <= set(band) <= _BAND_KEYS for band in bands)
    if not well_formed or len(bands) > _MAX_BANDS:
        example = '[{"type": "peak", "freq_hz": 3000, "q": 1, "gain_db": 6}]'
        raise UsageError(f"bands: expected a JSON list of up to {_MAX_BANDS} bands, such as {example}.")
    for band in bands:
        check_settings(band)
