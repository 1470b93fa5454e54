"""Decide which output each input gets, before anything is computed."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from loudar_jax.audio.finding import AUDIO_SUFFIXES, VIDEO_SUFFIXES, find_files
from loudar_jax.audio.formats import choose_encoding, output_suffix
from loudar_jax.audio.info import NoAudioError
from loudar_jax.audio.reading import probe_encoding
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.restoration.files.stamps import read_stamp

PathLike = str | os.PathLike[str]
MARK = ".restored"
_ALSO_TYPESCRIPT = (".ts", ".mts")


class Target(NamedTuple):
    source: Path
    output: Path
    error: LoudarError | None = None  # why it cannot be restored


class Plan(NamedTuple):
    targets: list[Target]
    passed_over: list[Path]  # files in the folders that are not taken as audio


def plan_targets(inputs: Sequence[PathLike], out: PathLike | None) -> Plan:
    """The same in every process of a cluster. Raises only where the call as a whole is wrong."""
    sources = list({Path(path).absolute(): Path(path) for path in inputs}.values())
    if not sources:
        raise UsageError("No input was given. Name an audio file or a folder.")
    several = len(sources) > 1 or os.path.isdir(sources[0])  # noqa: PTH112 (it does not raise)
    if out is not None and _names_file(out, several):
        if several:
            raise UsageError(f"{out}: one file cannot hold several recordings. Give -o a folder, as in -o restored/.")
        choose_encoding(Path(out))
        if identity(Path(out)) and identity(Path(out)) == identity(sources[0]):
            raise UsageError(f"{out}: is the input, which is never overwritten. Give -o another name.")
        return Plan([Target(sources[0], Path(out))], [])
    folder = None if out is None else Path(out)
    plans = [_expand(source, folder, alone=len(sources) == 1) for source in sources]
    targets = _without_clashes(_with_videos_apart([target for plan in plans for target in plan.targets]))
    return Plan(targets, [path for plan in plans for path in plan.passed_over])


def identity(path: Path) -> tuple[int, int] | None:
    """Equal for two names of one file: through a link, or in another case where the file system ignores that."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _names_file(out: PathLike, several: bool) -> bool:
    path = Path(out)
    if os.path.isdir(path):  # noqa: PTH112
        return False
    as_folder = os.fspath(out).endswith(("/", os.sep))
    is_audio = path.suffix.lower() in AUDIO_SUFFIXES
    if identity(path) and (as_folder or not path.suffix or (several and not is_audio)):
        raise UsageError(f"{out}: exists and is not a folder. Give -o a folder, or a file name such as dry.wav.")
    # The dot of runs/zeta0.5 or takes.restored starts no extension.
    has_extension = path.suffix[1:].isalpha() and len(path.suffix[1:]) <= 4
    return not as_folder and (is_audio or (has_extension and not several))


def _expand(source: Path, out: Path | None, alone: bool) -> Plan:
    if not os.path.isdir(source):  # noqa: PTH112
        return Plan([_target(source, out / source.stem if out else source.parent / (source.stem + MARK))], [])
    named = source.resolve() if source.name in ("", "..") else source
    root = out or named.parent / (named.name + MARK)
    if out and not alone:
        root /= named.name
    if identity(root) == identity(source):
        raise UsageError(f"{root}: is the input folder, whose files are never overwritten. Give -o another folder.")
    outputs = os.path.realpath(out or root)
    try:
        found = find_files(source, skip=lambda subfolder: os.path.realpath(subfolder) == outputs)
    except LoudarError as error:
        return Plan([Target(source, root, error)], [])
    media = [path for path in found if path.suffix.lower() in AUDIO_SUFFIXES | VIDEO_SUFFIXES]
    targets = [_target(path, root / path.relative_to(source).parent / path.stem) for path in media]
    targets = [target for target in targets if not _holds_no_audio(target)]
    nothing = Target(source, root, LoudarError(f"{source}: holds no audio files. Check the folder."))
    return Plan(targets or [nothing], sorted(set(found) - {target.source for target in targets}))


def _holds_no_audio(target: Target) -> bool:
    """In a folder, a mute video is no failure. A damaged one is."""
    return isinstance(target.error, NoAudioError) or bool(target.error and target.source.suffix in _ALSO_TYPESCRIPT)


def _target(source: Path, stem: Path) -> Target:
    try:
        return Target(source, stem.parent / (stem.name + output_suffix(source, probe_encoding(source))))
    except LoudarError as error:
        return Target(source, stem, error)


def _with_videos_apart(targets: list[Target]) -> list[Target]:
    """take.mov gives take.wav; but take.mov.wav if the recorder's take.wav lies beside it."""
    uses = Counter(target.output for target in targets if not target.error)
    return [
        Target(source, output.with_name(source.name + output.name.removeprefix(source.stem)), error)
        if source.suffix.lower() in VIDEO_SUFFIXES and uses[output] > 1
        else Target(source, output, error)
        for source, output, error in targets
    ]


def _without_clashes(targets: list[Target]) -> list[Target]:
    claims: dict[str, list[Path]] = defaultdict(list)
    for target in targets:
        if not target.error:
            claims[os.path.realpath(target.output)].append(target.source)
    # `loudar restore *.wav`, run again, names the first run's outputs too.
    targets = [t for t in targets if not (os.path.realpath(t.source) in claims and _is_earlier_output(t, claims))]
    inputs = {identity(target.source) for target in targets} - {None}

    def check(target: Target) -> Target:
        source, output, error = target
        rivals = [other for other in claims.get(os.path.realpath(output), []) if other != source]
        if not error and identity(output) in inputs:
            error = LoudarError(f"{source}: its output, {output}, is an input. Give -o another folder.")
        elif not error and rivals:
            error = LoudarError(f"{source}: it and {rivals[0]} would both be written to {output}. Rename one.")
        return Target(source, output, error)

    return [check(target) for target in targets]


def _is_earlier_output(target: Target, claims: dict[str, list[Path]]) -> bool:
    return target.source not in claims[os.path.realpath(target.source)] and read_stamp(target.source) is not None
