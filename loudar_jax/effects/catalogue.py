"""Every effect of `loudar degrade` behind one interface: a recording in, a recording and what was done to it out."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from loudar_jax.audio.channels import mix_down
from loudar_jax.audio.finding import find_audio
from loudar_jax.audio.reading import probe
from loudar_jax.effects import chains
from loudar_jax.effects.damage import require_pedalboard
from loudar_jax.effects.diffvox.chain import diffvox, levelling_db
from loudar_jax.effects.diffvox.presets import load_presets
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, amplitude, peak
from loudar_jax.effects.limits import check_settings
from loudar_jax.effects.nam_file import find_captures
from loudar_jax.effects.recorded import read_response, reverberate
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.settings import Settings, override

NAMES = ("diffvox", "capture", "gsm", *chains.FAMILIES, "random")
STRENGTHS = (0.3, 0.9)  # of a single effect, which should be plain to hear
MAX_RESPONSE_SECONDS = 60

Result = tuple[Audio, list[Settings]]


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
