"""Every effect of `loudar degrade` behind one interface, and the values that its settings may take."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from loudar_jax.audio.finding import find_audio
from loudar_jax.audio.reading import probe
from loudar_jax.audio.samples import mix_down
from loudar_jax.effects import chains
from loudar_jax.effects.damage import require_pedalboard
from loudar_jax.effects.diffvox import diffvox, levelling_db, load_presets
from loudar_jax.effects.distortion import CURVES
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import BAND_TYPES, Audio, amplitude, peak
from loudar_jax.effects.nam_file import find_captures
from loudar_jax.effects.recorded import read_response, reverberate
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.settings import Settings, check_choice, override

NAMES = ("diffvox", "capture", "gsm", *chains.FAMILIES, "random")
STRENGTHS = (0.3, 0.9)  # of a single effect, which should be plain to hear
MAX_RESPONSE_SECONDS = 60

Result = tuple[Audio, list[Settings]]

# Settings of the same name share their limits, or else those of their unit.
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


class Effect(NamedTuple):
    """An effect with `rows` presets. `apply(audio, rate, rng, row)` takes (samples, channels)."""

    apply: Callable[[Audio, int, np.random.Generator, int], Result]
    rows: int = 1


def make_effect(name: str, presets: Path | None, keep_level: bool, overrides: Mapping[str, Any]) -> Effect:
    """Check the call and read the presets, so that a mistake shows before any clip is touched."""
    if name not in NAMES:
        raise UsageError(f"--effect {name}: no such effect. Choose from {', '.join(NAMES)}.")
    if name == "capture":
        return _captures(presets, overrides)
    if presets is not None and name not in ("diffvox", "room"):
        raise UsageError(f"--presets: {name} has no presets; only diffvox, capture and room do. Use --set.")
    if overrides and (presets is not None or name in ("diffvox", "gsm")):
        with_presets = "" if presets is None else " with --presets"
        raise UsageError(f"--set {next(iter(overrides))}: {name}{with_presets} has no settings. Leave it out.")
    if name == "diffvox":
        return _diffvox(presets, keep_level)
    if name == "gsm":
        require_pedalboard()
        return Effect(lambda audio, rate, rng, row: _applied(audio, rate, [{"effect": "gsm"}]))
    if name == "random":
        return _random(overrides)
    return _family(name, overrides) if presets is None else _measured_rooms(presets)


def _applied(audio: Audio, rate: int, steps: list[Settings]) -> Result:
    return chains.apply_steps(audio, rate, steps), steps


def _loudest_channel(audio: Audio) -> Audio:
    return np.ascontiguousarray(max(audio.T, key=peak))


def _strength(settings: Settings) -> float | None:
    strength = settings.pop("strength")
    check_settings({} if strength is None else {"strength": strength})
    return strength


def _family(name: str, overrides: Mapping[str, Any]) -> Effect:
    example = chains.draw_step(name, np.ones(1), np.random.default_rng(0), 0.5)
    del example["effect"]
    settings = override({"strength": None, **example}, overrides)
    strength = _strength(settings)
    fixed = {key: value for key, value in settings.items() if key in overrides}
    check_settings(fixed)

    def apply(audio: Audio, rate: int, rng: np.random.Generator, row: int) -> Result:
        drawn = rng.uniform(*STRENGTHS)
        step = chains.draw_step(name, audio, rng, drawn if strength is None else strength)
        return _applied(audio, rate, [step | fixed])

    return Effect(apply)


def _random(overrides: Mapping[str, Any]) -> Effect:
    settings = override({"strength": None, "exclude": [], "instrument": "voice", "untouched": 0.0}, overrides)
    strength = _strength(settings)
    check_settings({"untouched": settings["untouched"]})
    chains.check_chain(settings["exclude"], settings["instrument"])
    if set(settings["exclude"]) == set(chains.FAMILIES):
        raise UsageError("exclude: that leaves no effect to apply. Exclude fewer families.")

    def apply(audio: Audio, rate: int, rng: np.random.Generator, row: int) -> Result:
        wet, steps = chains.random_chain(_loudest_channel(audio), rate, rng, strength=strength, **settings)
        return (wet[:, None], steps) if audio.shape[1] == 1 else _applied(audio, rate, steps)

    return Effect(apply)


def _diffvox(folder: Path | None, keep_level: bool) -> Effect:
    if folder is None:
        raise UsageError("diffvox needs --presets FOLDER: presets/internal of github.com/SonyResearch/diffvox.")
    presets = load_presets(folder)

    def apply(audio: Audio, rate: int, rng: np.random.Generator, row: int) -> Result:
        mono = mix_down(audio)
        gain_db = 0.0 if keep_level else round(levelling_db(mono, rate), 3)
        step = {"effect": "diffvox", "presets": str(folder), "preset": row, "source_row": presets[row]["source_row"]}
        return diffvox(mono * amplitude(gain_db), rate, presets[row]), [{"effect": "gain", "gain_db": gain_db}, step]

    return Effect(apply, len(presets))


def _measured_rooms(source: Path) -> Effect:
    paths = find_audio(source) if source.is_dir() else [source]
    if not paths:
        raise LoudarError(f"{source}: holds no audio files. Give a folder of impulse responses.")
    for path in paths:
        if probe(path).seconds > MAX_RESPONSE_SECONDS:
            raise LoudarError(f"{path}: an impulse response may last {MAX_RESPONSE_SECONDS} s at most. Shorten it.")

    def apply(audio: Audio, rate: int, rng: np.random.Generator, row: int) -> Result:
        response, direct = read_response(paths[row], rate)
        step = {"effect": "response", "file": str(paths[row]), "preset": row, "advance_samples": direct}
        return _as_loud_as(audio, reverberate(audio, response, direct), rate, [step])

    return Effect(apply, len(paths))


def _captures(source: Path | None, overrides: Mapping[str, Any]) -> Effect:
    if source is None:
        raise UsageError("capture needs --presets FOLDER: a folder of Neural Amp Modeler's .nam files, or one of them.")
    settings = override({"gain_db": 0.0}, overrides)
    check_settings(settings)
    paths = [capture.path for capture in find_captures(source)]

    def apply(audio: Audio, rate: int, rng: np.random.Generator, row: int) -> Result:
        steps = [{"effect": "capture", "file": str(paths[row]), "preset": row}]
        steps = [{"effect": "gain", **settings}, *steps] if settings["gain_db"] else steps
        return _as_loud_as(audio, chains.apply_steps(audio, rate, steps), rate, steps)

    return Effect(apply, len(paths))


def _as_loud_as(dry: Audio, wet: Audio, rate: int, steps: list[Settings]) -> Result:
    dry_level, wet_level = (loud_level(_loudest_channel(audio), rate) for audio in (dry, wet))
    gain_db = round(20 * math.log10(dry_level / wet_level), 2)
    return wet * amplitude(gain_db), [*steps, {"effect": "gain", "gain_db": gain_db}]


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
