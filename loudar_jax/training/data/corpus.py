"""A folder tree as a list of recordings. Only this index is held in memory, never the audio."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ml_collections import ConfigDict

from loudar_jax.audio.finding import AUDIO_SUFFIXES, find_audio
from loudar_jax.errors import LoudarError
from loudar_jax.storage.locations import TRANSFERS, Location, is_hidden
from loudar_jax.training.data.index import scan_files
from loudar_jax.training.data.scanning import Scan
from loudar_jax.training.events import Events

# ManRaw/<singer>_<song>/<singer>_<song>_<take>.wav; men and women are both numbered from 0.
_OPENSINGER = re.compile(r"((?:.*/)?(\d+))_[^/]+/\2_[^/]+_\d+\.\w+")


class Take(NamedTuple):
    path: Path  # where its samples are read from
    name: str  # the path within the corpus, with forward slashes
    performer: str
    scan: Scan
    degraded: "Take | None" = None
    fetch: Callable[[], None] | None = None  # for one in a bucket, which is at `path` only after this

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
    visible = (name for name in folder.versions() if not is_hidden(name))
    return [name for name in visible if PurePosixPath(name).suffix.lower() in AUDIO_SUFFIXES]


def list_audio(folder: Location, include: Sequence[str] = (), exclude: Sequence[str] = ()) -> list[str]:
    found = sorted(_audio_names(folder))
    if not found:
        raise LoudarError(f"{folder}: holds no audio files. Give a folder of recordings.")
    names = [name for name in found if (not include or matches(name, include)) and not matches(name, exclude)]
    if not names:
        raise LoudarError(f"{folder}: data.include and data.exclude leave none of its {len(found)} files. Widen them.")
    return names


def read_corpus(
    folder: Location, names: Sequence[str], data: ConfigDict, index: Location, events: Events
) -> list[Take]:
    """Scan the named files, and report those that are unreadable or silent. `index` remembers earlier scans."""
    performers = performers_of(names, data.performer)
    recordings, problems = [], []
    for name, performer, entry in zip(names, performers, scan_files(folder, names, data, index, events), strict=True):
        if isinstance(entry, str):
            problems.append(entry)
        elif not entry.scan.spans:
            problems.append(f"{folder / name}: silent.")
        else:
            recordings.append(Take(entry.path, name, performer, entry.scan, fetch=entry.fetch))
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
