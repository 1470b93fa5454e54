"""A folder tree as a list of recordings, each with any degraded counterpart. The audio is never held in memory."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ml_collections import ConfigDict

from loudar_jax.audio.finding import find_audio
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.settings import T
from loudar_jax.storage.locations import TRANSFERS, Location, is_hidden
from loudar_jax.training.data.scanning import Scan, scan_files
from loudar_jax.training.data.tars import is_audio, list_tars, unpacked
from loudar_jax.training.events import Events

# ManRaw/<singer>_<song>/<singer>_<song>_<take>.wav; men and women are both numbered from 0.
_OPENSINGER = re.compile(r"((?:.*/)?(\d+))_[^/]+/\2_[^/]+_\d+\.\w+")
# In tars. No other rule could be applied to one share of them without reading the rest.
_FIRST_FOLDER = r"^(?:([^/]+)/)?"

_SHORTFALL_SECONDS = 0.25


class Take(NamedTuple):
    path: Path  # on this host
    name: str  # the path within the corpus, with forward slashes
    performer: str
    scan: Scan
    degraded: "Take | None" = None
    fetch: Callable[[], None] | None = None  # for one in a bucket, which is at `path` only after this
    size: int = 0  # of the file, in bytes

    @property
    def seconds(self) -> float:
        """How long it sounds."""
        return sum(stop - start for start, stop in self.scan.spans) / self.scan.rate

    @property
    def digest(self) -> str:
        return self.scan.digest + (self.degraded.digest if self.degraded else "")


def matches(name: str, patterns: Sequence[str]) -> bool:
    """Whether a glob matches the path, or any run of its folders and name. Case does not count."""
    path = f"/{name.lower()}/"
    globs = (str(pattern).lower().removeprefix("./").removeprefix("**/") for pattern in patterns)
    return any(fnmatchcase(path, f"{'' if glob.startswith('/') else '*/'}{glob.rstrip('/')}/*") for glob in globs)


def performers_of(names: Sequence[str], pattern: str) -> list[str]:
    """The performer of each path: by the pattern, by OpenSinger's layout, or by the first folder that differs."""
    folders = [PurePosixPath(name).parent.parts for name in names]
    shared = 0
    while all(len(parts) > shared + 1 and parts[shared] == folders[0][shared] for parts in folders):
        shared += 1
    performers = []
    for name, parts in zip(names, folders, strict=True):
        found = re.search(pattern, name) if pattern else _OPENSINGER.fullmatch(name)
        if pattern and not found:
            raise LoudarError(f"{name}: data.performer does not match it. Widen the pattern, or exclude the file.")
        performers.append((found[1 if found.groups() else 0] if found else "/".join(parts[: shared + 1])) or ".")
    return performers


def by_performer(recordings: Sequence[Take]) -> dict[str, list[Take]]:
    groups = defaultdict(list)
    for recording in recordings:
        groups[recording.performer].append(recording)
    return dict(sorted(groups.items()))


def _audio_names(folder: Location) -> list[str]:
    if not folder.is_dir():
        raise LoudarError(f"{folder}: {'not a' if folder.exists() else 'no such'} folder. Give a folder of audio.")
    if isinstance(folder, Path):
        return [path.relative_to(folder).as_posix() for path in find_audio(folder)]
    return [name for name in folder.versions() if is_audio(name) and not is_hidden(name)]


def list_audio(folder: Location, include: Sequence[str] = (), exclude: Sequence[str] = ()) -> list[str]:
    found = sorted(_audio_names(folder))
    if not found:
        raise LoudarError(f"{folder}: holds no audio files. Give a folder of recordings.")
    names = [name for name in found if (not include or matches(name, include)) and not matches(name, exclude)]
    if not names:
        raise LoudarError(f"{folder}: data.include and data.exclude leave none of its {len(found)} files. Widen them.")
    return names


def read_takes(
    clean: Location,
    degraded: Location | None,
    data: ConfigDict,
    cache: Location,
    events: Events,
    share: tuple[int, int] = (0, 1),
) -> list[Take]:
    """The recordings in a folder or in tars, or the I-th of N shares of them, with any degraded counterparts."""
    if tars := list_tars(clean):
        clean, share = unpacked(dict(_share_of(list(tars.items()), share)), events), (0, 1)
        data = ConfigDict(data.to_dict() | {"performer": data.performer or _FIRST_FOLDER})
    if degraded and (tars := list_tars(degraded)):
        degraded = unpacked(tars, events)
    names = list_audio(clean, data.include, data.exclude)
    if degraded and clean.resolve() in degraded.resolve().parents:
        names = [name for name in names if degraded.resolve() not in (clean.resolve() / name).parents]
        if not names:
            raise UsageError(f"{clean}: holds only the degraded files. Give the clean recordings as DATA.")
    takes = read_corpus(clean, names, data, cache / "clean.json", events, share)
    return with_degraded(takes, clean, degraded, data, cache / "degraded.json", events) if degraded else takes


def _share_of(files: list[T], share: tuple[int, int]) -> list[T]:
    """Consecutive files, so that few performers are divided."""
    index, count = share
    if count > len(files):
        raise UsageError(f"--shard {index}/{count}: there are only {len(files)} files to share. Lower N.")
    return files[len(files) * index // count : len(files) * (index + 1) // count]


def read_corpus(
    folder: Location,
    names: Sequence[str],
    data: ConfigDict,
    index: Location,
    events: Events,
    share: tuple[int, int] = (0, 1),
) -> list[Take]:
    """Scan the named files, and report those that are unreadable or silent. `index` remembers earlier scans."""
    performers, names = _share_of(performers_of(names, data.performer), share), _share_of(list(names), share)
    recordings, problems = [], []
    for name, performer, entry in zip(names, performers, scan_files(folder, names, data, index, events), strict=True):
        if isinstance(entry, str):
            problems.append(entry)
        elif not entry.scan.spans:
            problems.append(f"{folder / name}: silent.")
        else:
            recordings.append(Take(entry.path, name, performer, entry.scan, fetch=entry.fetch, size=entry.size))
    if not recordings:
        raise LoudarError(f"{folder}: none of its {len(names)} audio files is usable. The first: {problems[0]}")
    for problem in problems:
        events.note(f"Skipped {problem}")
    return recordings


def fetch_takes(takes: Sequence[Take], events: Events | None = None) -> None:
    """Bring to this host those that are in a bucket, with their counterparts."""
    sides = (side for take in takes for side in (take, take.degraded) if side)
    fetches = {side.path: side.fetch for side in sides if side.fetch and not side.path.exists()}
    with ThreadPoolExecutor(TRANSFERS) as pool:
        for done, _ in enumerate(pool.map(lambda fetch: fetch(), fetches.values()), 1):
            (events or Events()).advance("Fetching", done, len(fetches))


def match_names(clean: Sequence[str], degraded: Sequence[str], suffix: str = "") -> dict[str, str]:
    """Map degraded names to clean ones, ignoring extensions and the pattern `suffix` that ends a degraded stem.

    A degraded path must end with the clean one, so that each amplifier can have a folder; or else the two must
    share a stem that no other file has.
    """
    ours = {PurePosixPath(name).with_suffix("").parts: name for name in clean}
    theirs = {}
    for name in degraded:
        path = PurePosixPath(name)
        if stem := re.fullmatch(f"(.+?)(?:{suffix})", path.stem):
            theirs[name] = (*path.parent.parts, stem[1])
    stems = [Counter(parts[-1] for parts in side) for side in (ours, theirs.values())]
    unique = {parts[-1]: name for parts, name in ours.items() if stems[0][parts[-1]] == stems[1][parts[-1]] == 1}
    pairs = {}
    for name, parts in theirs.items():
        endings = (ours[parts[skipped:]] for skipped in range(len(parts)) if parts[skipped:] in ours)
        if counterpart := next(endings, unique.get(parts[-1])):
            pairs[name] = counterpart
    return pairs


def with_degraded(
    recordings: Sequence[Take], clean: Location, folder: Location, data: ConfigDict, index: Location, events: Events
) -> list[Take]:
    """Each recording once for every aligned counterpart in `folder`. Files without one are reported."""
    by_name = {recording.name: recording for recording in recordings}
    taken = {clean.resolve() / name for name in by_name}
    names = [name for name in list_audio(folder) if folder.resolve() / name not in taken]
    pairs = match_names(list(by_name), names, data.degraded_suffix)
    if not pairs:
        raise LoudarError(f"{folder}: no file is named like a clean one. Rename them, or set data.degraded_suffix.")
    paired = []
    for counterpart in read_corpus(folder, list(pairs), ConfigDict({**data.to_dict(), "performer": ""}), index, events):
        recording = by_name[pairs[counterpart.name]]
        if _length(counterpart) < _length(recording) - _SHORTFALL_SECONDS:
            events.note(f"Skipped {folder / counterpart.name}: it is shorter than {clean / recording.name}.")
        else:
            paired.append(recording._replace(degraded=counterpart))
    if not paired:
        raise LoudarError(f"{folder}: every file is shorter than its clean counterpart. Give pairs that are aligned.")
    for name in sorted(by_name.keys() - pairs.values()):
        events.note(f"Skipped {clean / name}: nothing in {folder} is named like it.")
    return paired


def _length(recording: Take) -> float:
    return recording.scan.samples / recording.scan.rate
