"""Every effect of `loudar degrade` behind one interface: a recording in, a recording and what was done to it out."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from loudar_jax.audio.finding import find_audio
from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.resampling import resample
from loudar_jax.effects import chains
from loudar_jax.effects.damage import require_pedalboard
from loudar_jax.effects.diffvox.chain import diffvox, levelling_db
from loudar_jax.effects.diffvox.presets import load_presets
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, amplitude, convolve, peak
from loudar_jax.effects.limits import check_settings
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.settings import Settings, override

NAMES = ("diffvox", "gsm", *chains.FAMILIES, "random")
STRENGTHS = (0.3, 0.9)  # of a single effect, which should be plain to hear
MAX_RESPONSE_SECONDS = 60

Result = tuple[Audio, list[Settings]]


class Effect(NamedTuple):
    """`apply(audio, rate, rng, row)` takes (samples, channels). It can use any of its `rows` presets."""

    apply: Callable[[Audio, int, np.random.Generator, int], Result]
    rows: int = 1


def make_effect(name: str, presets: Path | None, keep_level: bool, overrides: Mapping[str, Any]) -> Effect:
    """Check the call and read the presets, so that a mistake shows before any clip is touched."""
    if name not in NAMES:
        raise UsageError(f"--effect {name}: no such effect. Choose from {', '.join(NAMES)}.")
    if presets is not None and name not in ("diffvox", "room"):
        raise UsageError(f"--presets: {name} has no presets; only diffvox and room do. Use --set.")
    if overrides and (presets is not None or name in ("diffvox", "gsm")):
        with_presets = "" if presets is None else " with --presets"
        raise UsageError(f"--set {next(iter(overrides))}: {name}{with_presets} has no settings. Leave it out.")
    if name == "diffvox":
        return _diffvox(presets, keep_level)
    if name == "gsm":
        require_pedalboard()
        return Effect(lambda audio, rate, rng, row: _on_each_channel(audio, rate, [{"effect": "gsm"}]))
    if name == "random":
        return _random(overrides)
    return _family(name, overrides) if presets is None else _measured_rooms(presets)


def _on_each_channel(audio: Audio, rate: int, steps: list[Settings]) -> Result:
    return np.stack([chains.apply_steps(channel.copy(), rate, steps) for channel in audio.T], axis=1), steps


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
        return _on_each_channel(audio, rate, [step | fixed])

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
        return (wet[:, None], steps) if audio.shape[1] == 1 else _on_each_channel(audio, rate, steps)

    return Effect(apply)


def _diffvox(folder: Path | None, keep_level: bool) -> Effect:
    if folder is None:
        raise UsageError("diffvox needs --presets FOLDER: presets/internal of github.com/SonyResearch/diffvox.")
    presets = load_presets(folder)

    def apply(audio: Audio, rate: int, rng: np.random.Generator, row: int) -> Result:
        mono = audio.mean(axis=1)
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
        response, direct = _read_response(paths[row], rate)
        channels = [convolve(np.pad(channel, (0, direct)), response)[direct:] for channel in audio.T]
        wet = np.stack(channels, axis=1)
        gain_db = round(20 * math.log10(_level(audio, rate) / _level(wet, rate)), 2)
        step = {"effect": "response", "file": str(paths[row]), "preset": row, "advance_samples": direct}
        return wet * amplitude(gain_db), [step, {"effect": "gain", "gain_db": gain_db}]

    return Effect(apply, len(paths))


def _level(audio: Audio, rate: int) -> float:
    return loud_level(_loudest_channel(audio), rate)


def _read_response(path: Path, rate: int) -> tuple[Audio, int]:
    """The first channel, since a sum of microphones is a comb filter, and the sample at which its sound arrives."""
    recorded, own_rate = read_audio(path)
    if not recorded[:, 0].any():
        raise LoudarError(f"{path}: its first channel is silent, so it is no impulse response. Remove it.")
    # The margins hold the resampler's ringing, without which an impulse on the first sample would lose treble.
    response = resample(np.pad(recorded[:, 0], 0 if own_rate == rate else own_rate // 100), own_rate, rate)
    size = np.abs(response)
    # A reflection can be louder than the direct sound, so take the peak just after the first strong sample.
    onset = int(np.argmax(size >= size.max() / 4))
    return response, onset + int(np.argmax(size[onset : onset + rate // 1000]))
