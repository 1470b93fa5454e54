"""Make a test set: put recordings through an effect, and keep a manifest of what was done to each."""

import hashlib
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from loudar_jax.audio.finding import AUDIO_SUFFIXES, find_audio
from loudar_jax.audio.formats import choose_encoding
from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.samples import gain_drop
from loudar_jax.audio.writing import write_audio
from loudar_jax.effects.catalogue import make_effect
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.evaluation.datasets.manifest import Manifest
from loudar_jax.settings import Settings

MAX_MINUTES = 20
MAX_SAMPLES = 2**27  # over all channels: a clip is processed whole, in memory


@dataclass
class Summary:
    """What one call of `degrade_files` did."""

    manifest: Path
    written: list[Path] = field(default_factory=list)
    kept: list[Path] = field(default_factory=list)  # outputs that held the same audio already
    failures: list[LoudarError] = field(default_factory=list)


def degrade_files(
    inputs: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    effect: str,
    presets: str | os.PathLike[str] | None = None,
    *,
    preset: int | None = None,
    keep_level: bool = False,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Callable[[float, float], None] = lambda done, total: None,
    notify: Callable[[str], None] = warnings.warn,
) -> Summary:
    """Put audio files and folders through an effect, as `loudar degrade` does, and record each clip's steps.

    `out` is a folder, or a file for one recording. `presets` is the folder of `diffvox`, `capture` or measured `room`
    presets, which are dealt out over the clips unless `preset` picks one. `overrides` fixes settings, as `--set` does:
    `{"threshold_db": -24}`. `keep_level` gives `diffvox` its input as it is. An output that holds the same audio
    already is kept, and one with other audio is replaced only with `overwrite`.

    Returns the paths `manifest`, `written` and `kept`, and `failures`: a `LoudarError` for each input that could not
    be used, which does not stop the others. A wrong call raises `UsageError`, and unusable presets `LoudarError`,
    before anything is written. `progress(done, total)` counts clips, and `notify` gets one-line warnings.
    """
    paths = [Path(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    out, presets = Path(out), None if presets is None else Path(presets)
    if not paths:
        raise UsageError("inputs: is empty. Give an audio file or a folder.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise UsageError(f"seed: expected a whole number from 0, got {seed!r}.")
    if preset is not None and presets is None:
        raise UsageError("--preset picks a row of --presets, for diffvox, capture or room. Give that folder too.")
    process = make_effect(effect, presets, keep_level, overrides or {})
    if preset is not None and not 0 <= preset < process.rows:
        raise UsageError(f"--preset {preset}: {presets} has rows 0 to {process.rows - 1}.")
    one_file = out.suffix.lower() in AUDIO_SUFFIXES and not out.is_dir()
    summary = Summary(out.with_name(f"{out.name}.manifest.json") if one_file else out / "manifest.json")
    sources = _plan_file(paths, out) if one_file else _plan_folder(paths, out, summary.failures)
    folder = summary.manifest.parent
    _protect_inputs(sources, folder)
    manifest = Manifest(summary.manifest)
    deck = np.random.default_rng(seed).permutation(process.rows).tolist() if preset is None else [int(preset)]
    try:
        if overwrite:
            manifest.withdraw(sources.keys())
        for position, (name, source) in enumerate(sorted(sources.items())):
            progress(position, len(sources))
            try:
                dry, rate = _read_clip(source, notify)
                rng = _generator(seed, effect, Path(source.name if one_file else name))
                wet, steps = process.apply(dry, rate, rng, deck[position % len(deck)])
                with manifest.locked():
                    steps = steps + _store(folder / name, wet, rate, overwrite, summary, notify)
                    manifest.add(name, {"input": str(source), "effect": effect, "seed": int(seed), "steps": steps})
            except LoudarError as error:
                summary.failures.append(error)
        progress(len(sources), len(sources))
    finally:
        manifest.save()
    return summary


def _generator(seed: int, effect: str, name: Path) -> np.random.Generator:
    """Seed a generator by the clip's name, so that its draws do not depend on the other clips."""
    digest = hashlib.sha256(os.fsencode(f"{effect}/{name.with_suffix('').as_posix()}")).digest()
    return np.random.default_rng([seed, int.from_bytes(digest)])


def _plan_file(inputs: Sequence[Path], out: Path) -> dict[str, Path]:
    if len(inputs) != 1 or inputs[0].is_dir():
        raise UsageError(f"{out}: names one file, but the input is not one file. Give a folder to -o.")
    choose_encoding(out)
    return {out.name: inputs[0]}


def _plan_folder(inputs: Sequence[Path], out: Path, failures: list[LoudarError]) -> dict[str, Path]:
    """Each output's name within `out`, and its source."""
    if out.exists() and not out.is_dir():
        raise UsageError(f"{out}: is not a folder. Give another path to -o.")
    planned: dict[str, tuple[str, Path]] = {}
    for given in inputs:
        if given.is_dir():
            if _same(given, out):
                raise UsageError(f"{out}: is also an input. Give another folder to -o.")
            prefix = Path(given.resolve().name if len(inputs) > 1 else "")
            found = {prefix / path.relative_to(given): path for path in find_audio(given, lambda sub: _same(sub, out))}
            if not found:
                failures.append(LoudarError(f"{given}: holds no audio files. Check the path."))
        else:
            found = {Path(given.name): given}
        for relative, source in found.items():
            name = relative.with_suffix(".wav").as_posix()
            # Many file systems ignore case.
            _, first = planned.setdefault(name.casefold(), (name, source))
            if not _same(first, source):
                raise UsageError(f"{first} and {source}: both would become {out / name}. Rename one.")
    return dict(planned.values())


def _same(one: Path, other: Path) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)


def _protect_inputs(sources: Mapping[str, Path], folder: Path) -> None:
    originals = {os.path.realpath(source) for source in sources.values()}
    for name, source in sources.items():
        target = folder / name
        if os.path.realpath(target) in originals or (target.exists() and source.exists() and target.samefile(source)):
            raise UsageError(f"{target}: is an input, and is never replaced. Give another path to -o.")


def _read_clip(source: Path, notify: Callable[[str], None]) -> tuple[np.ndarray, int]:
    info = probe(source)
    if info.seconds > 60 * MAX_MINUTES or info.frames * info.channels > MAX_SAMPLES:
        raise LoudarError(f"{source}: is over {MAX_MINUTES} minutes or {MAX_SAMPLES:,} samples. Cut it into clips.")
    if info.truncated:
        notify(f"{source}: ends before its header says. Using the {info.seconds:.2f} s that are there.")
    return read_audio(source)


def _store(
    path: Path, audio: np.ndarray, rate: int, overwrite: bool, summary: Summary, notify: Callable[[str], None]
) -> list[Settings]:
    """Write or keep the output. Returns the step that its format added, if any."""
    if os.path.lexists(path) and not overwrite:
        if not _holds(path, audio, rate):
            raise LoudarError(f"{path}: exists, with other audio. Use --overwrite, or give another path to -o.")
        summary.kept.append(path)
        return []
    gain = write_audio(path, audio, rate, overwrite=overwrite)
    summary.written.append(path)
    if gain == 1:
        return []
    if drop := gain_drop(gain):
        notify(f"{path}: turned down by {drop}, since this format would have clipped. Write .wav to avoid it.")
    return [{"effect": "gain", "gain_db": float(20 * np.log10(gain))}]


def _holds(path: Path, audio: np.ndarray, rate: int) -> bool:
    try:
        info = probe(path)
        if (info.rate, info.frames, info.channels) != (rate, *audio.shape):
            return False
        # Another processor or NumPy may round differently.
        return bool(np.abs(read_audio(path)[0] - audio).max() <= 1e-5 * np.abs(audio).max())
    except LoudarError:
        return False
