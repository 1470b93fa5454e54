"""Decide which output each input gets, before anything is computed."""

import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple

from loudar_jax.audio.finding import AUDIO_SUFFIXES, VIDEO_SUFFIXES, find_files
from loudar_jax.audio.formats import NoAudioError, choose_encoding, output_suffix
from loudar_jax.audio.reading import Track, probe_encoding
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.restoration.files.delivery import Delivery, removed_path
from loudar_jax.restoration.files.staging import Header, Staging, read_headers
from loudar_jax.restoration.files.stamps import read_stamp
from loudar_jax.storage.locations import Location, Place, beside, is_hidden, locate, scratch_folder
from loudar_jax.storage.urls import Url

MARK = ".restored"
_ALSO_TYPESCRIPT = (".ts", ".mts")


class Target(NamedTuple):
    source: Location
    output: Location
    error: LoudarError | None = None  # why it cannot be restored


class Plan(NamedTuple):
    targets: list[Target]
    passed_over: list[Location]  # files in the folders that are not taken as audio
    headers: dict[Url, Header]  # of the inputs that are in a bucket
    folders: tuple[Location, ...] = ()  # that gather the outputs


def check_call(inputs: Sequence[Place], out: Place | None, delivery: Delivery) -> Target | None:
    """Raise if the call as a whole is wrong. Returns the one target if `out` names a file."""
    sources = _sources(inputs)
    if not sources:
        raise UsageError("No input was given. Name an audio file or a folder.")
    several = len(sources) > 1 or is_folder(sources[0])
    if out is None or not _names_file(where := locate(out), str(out), several):
        return None
    if several:
        raise UsageError(f"{out}: one file cannot hold several recordings. Give -o a folder, as in -o restored/.")
    choose_encoding(Path(str(out)))
    delivery.check_file(where)
    for path in _written(where, delivery):
        if identity(path) and identity(path) == identity(sources[0]):
            raise UsageError(f"{path}: is the input, which is never overwritten. Give -o another name.")
    return Target(sources[0], where)


def _written(output: Location, delivery: Delivery) -> list[Location]:
    return [output, removed_path(output)] if delivery.removed else [output]


def _sources(inputs: Sequence[Place]) -> list[Location]:
    return list({source.absolute(): source for source in map(locate, inputs)}.values())


def plan_targets(inputs: Sequence[Place], out: Place | None, delivery: Delivery, track: int | None) -> Plan:
    """Give each input its output. The plan is the same in every process of a cluster."""
    if target := check_call(inputs, out, delivery):
        return Plan([target], [], {})
    sources, where = _sources(inputs), None if out is None else locate(out)
    plans = [_expand(source, where, delivery, track, alone=len(sources) == 1) for source in sources]
    targets = _without_clashes(_with_videos_apart([target for plan in plans for target in plan.targets]), delivery)
    headers = {url: header for plan in plans for url, header in plan.headers.items()}
    folders = (where,) if where and len(sources) > 1 else tuple(folder for plan in plans for folder in plan.folders)
    return Plan(targets, [path for plan in plans for path in plan.passed_over], headers, folders)


def sources_in(place: Place, track: int | None) -> list[Target]:
    """The file, or the recordings in the folder, for a caller that writes no output."""
    return _expand(locate(place), None, Delivery(), track, alone=True).targets


def identity(path: Location) -> Hashable:
    """A key that is equal for two names of one file, through a link or another letter case. None if it is absent."""
    if isinstance(path, Url):
        return path
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def is_folder(path: Location) -> bool:
    return path.is_dir() if isinstance(path, Url) else os.path.isdir(path)  # noqa: PTH112 (it does not raise)


def _real(path: Location) -> str:
    return str(path) if isinstance(path, Url) else os.path.realpath(path)


def _names_file(path: Location, out: str, several: bool) -> bool:
    if is_folder(path) or (isinstance(path, Url) and not path.parents):
        return False
    as_folder = out.endswith(("/", os.sep))
    is_audio = path.suffix.lower() in AUDIO_SUFFIXES
    exists = path.is_file() if isinstance(path, Url) else identity(path)
    if exists and (as_folder or not path.suffix or (several and not is_audio)):
        raise UsageError(f"{out}: exists and is not a folder. Give -o a folder, or a file name such as dry.wav.")
    # The dot of runs/zeta0.5 or takes.restored starts no extension.
    has_extension = path.suffix[1:].isalpha() and len(path.suffix[1:]) <= 4
    return not as_folder and (is_audio or (has_extension and not several))


def _names_in(folder: Location, outputs: str, unreadable: dict[Path, LoudarError]) -> list[PurePath]:
    if isinstance(folder, Url):
        inside = outputs.startswith(f"{folder}/")
        names = (name for name in folder.versions() if not is_hidden(name))
        return sorted(
            PurePosixPath(name) for name in names if not (inside and f"{folder}/{name}".startswith(f"{outputs}/"))
        )
    found = find_files(folder, lambda inner: _real(inner) == outputs, unreadable.__setitem__)
    return [path.relative_to(folder) for path in found]


def _expand(source: Location, out: Location | None, delivery: Delivery, track: int | None, alone: bool) -> Plan:
    if not is_folder(source):
        stem = out / delivery.stem(source) if out else source.parent / delivery.stem(source, MARK)
        return _plan({source: stem}, delivery, track)
    root = out or beside(source, MARK)
    if out and not alone:
        root /= (source.resolve() if source.name in ("", "..") else source).name
    if identity(root) == identity(source):
        raise UsageError(f"{root}: is the input folder, whose files are never overwritten. Give -o another folder.")
    unreadable: dict[Path, LoudarError] = {}
    names = _names_in(source, _real(out or root), unreadable)
    media = {source / name.as_posix(): name for name in names if name.suffix.lower() in AUDIO_SUFFIXES | VIDEO_SUFFIXES}
    stems = {path: root / (name.parent / delivery.stem(path)).as_posix() for path, name in media.items()}
    plan = _plan(stems, delivery, track)
    targets = [target for target in plan.targets if not _holds_no_audio(target)]
    targets += [
        Target(folder, root / folder.relative_to(str(source)).as_posix(), error) for folder, error in unreadable.items()
    ]
    nothing = Target(source, root, LoudarError(f"{source}: holds no audio files. Check the folder."))
    taken, found = {target.source for target in targets}, (source / name.as_posix() for name in names)
    return Plan(targets or [nothing], [path for path in found if path not in taken], plan.headers, (root,))


def _holds_no_audio(target: Target) -> bool:
    """Whether a file in a folder is a mute video or TypeScript source, which is skipped without an error."""
    return isinstance(target.error, NoAudioError) or bool(target.error and target.source.suffix in _ALSO_TYPESCRIPT)


def _plan(stems: dict[Location, Location], delivery: Delivery, track: int | None) -> Plan:
    """Complete each output's stem with an extension that suits the input's content."""
    headers = read_headers([source for source in stems if isinstance(source, Url)], track)

    def target(source: Location, stem: Location) -> Target:
        try:
            encoding = headers[source].encoding() if isinstance(source, Url) else probe_encoding(Track(source, track))
        except LoudarError as error:
            return Target(source, stem, error)
        suffix = delivery.suffix or output_suffix(Path(source.name), encoding)
        return Target(source, stem.parent / (stem.name + suffix))

    return Plan([target(*pair) for pair in stems.items()], [], headers)


def _with_videos_apart(targets: list[Target]) -> list[Target]:
    """take.mov gives take.wav; but take.mov.wav if the recorder's take.wav lies beside it."""
    uses = Counter(target.output for target in targets if not target.error)
    return [
        Target(source, output.with_name(output.name.replace(source.stem, source.name, 1)), error)
        if source.suffix.lower() in VIDEO_SUFFIXES and uses[output] > 1
        else Target(source, output, error)
        for source, output, error in targets
    ]


def _without_clashes(targets: list[Target], delivery: Delivery) -> list[Target]:
    claims: dict[str, list[Location]] = defaultdict(list)
    for target in targets:
        for path in () if target.error else _written(target.output, delivery):
            claims[_real(path)].append(target.source)
    # `loudar restore *.wav`, run again, names the first run's outputs too.
    targets = [t for t in targets if not (_real(t.source) in claims and _is_earlier_output(t, claims))]
    inputs = {identity(target.source) for target in targets} - {None}

    def check(target: Target) -> Target:
        source, output, error = target
        for path in () if error else _written(output, delivery):
            if identity(path) in inputs:
                error = LoudarError(f"{source}: its output, {path}, is an input. Give -o another folder.")
            elif clashes := [other for other in claims[_real(path)] if other != source]:
                error = LoudarError(f"{source}: it and {clashes[0]} would both be written to {path}. Rename one.")
        return Target(source, output, error)

    return [check(target) for target in targets]


def _is_earlier_output(target: Target, claims: dict[str, list[Location]]) -> bool:
    if target.source in claims[_real(target.source)]:
        return False
    with scratch_folder() as scratch:
        return not target.error and read_stamp(Staging(scratch).fetch(target.source)) is not None
