"""A folder tree as a list of recordings. Only this index is held in memory, never the audio."""

import contextlib
import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from loudar_jax.audio.finding import find_audio
from loudar_jax.errors import LoudarError
from loudar_jax.files import write_text
from loudar_jax.training.data.scanning import Scan, scan, seekable_version
from loudar_jax.training.events import Events

_INDEX_VERSION = 2
_SCAN_THREADS = 8
_DECODED = ".decoded"  # hidden, so that no later scan takes these copies for recordings
# ManRaw/<singer>_<song>/<singer>_<song>_<take>.wav; men and women are both numbered from 0.
_OPENSINGER = re.compile(r"((?:.*/)?(\d+))_[^/]+/\2_[^/]+_\d+\.\w+")


class Take(NamedTuple):
    path: Path  # where its samples are read from
    name: str  # the path within the corpus, with forward slashes
    performer: str
    scan: Scan
    degraded: "Take | None" = None

    @property
    def seconds(self) -> float:
        """How long it sounds."""
        return sum(stop - start for start, stop in self.scan.spans) / self.scan.rate

    @property
    def digest(self) -> str:
        return self.scan.digest + (self.degraded.digest if self.degraded else "")


def digest_of(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]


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


def list_audio(folder: Path, include: Sequence[str] = (), exclude: Sequence[str] = ()) -> list[str]:
    if not folder.is_dir():
        raise LoudarError(f"{folder}: {'not a' if folder.exists() else 'no such'} folder. Give a folder of audio.")
    found = sorted(path.relative_to(folder).as_posix() for path in find_audio(folder))
    if not found:
        raise LoudarError(f"{folder}: holds no audio files. Give a folder of recordings.")
    names = [name for name in found if (not include or matches(name, include)) and not matches(name, exclude)]
    if not names:
        raise LoudarError(f"{folder}: data.include and data.exclude leave none of its {len(found)} files. Widen them.")
    return names


def read_corpus(folder: Path, names: Sequence[str], data: ConfigDict, index: Path, events: Events) -> list[Take]:
    """Scan the named files, and report those that are unreadable or silent. `index` remembers earlier scans."""
    known = _read_index(index)

    def look_up(name: str) -> tuple[str, Scan, Path] | str:
        path = folder / name
        try:
            stat = path.stat()
            key = digest_of([str(path.resolve()), stat.st_size, stat.st_mtime_ns, data.silence_db, data.longest_pause])
            found = known.get(key) or scan(path, data.silence_db, data.longest_pause)
            return key, found, seekable_version(path, found, index.with_name(_DECODED))
        except LoudarError as error:
            return str(error)
        except OSError as error:
            return f"{path}: cannot read ({error.strerror})."

    performers = performers_of(names, data.performer)
    recordings, scans, problems = [], {}, []
    for name, performer, result in zip(names, performers, _in_parallel(look_up, names, events), strict=True):
        if isinstance(result, str):
            problems.append(result)
        elif not result[1].spans:
            problems.append(f"{folder / name}: silent.")
        else:
            scans[result[0]] = result[1]
            recordings.append(Take(result[2], name, performer, result[1]))
    if not recordings:
        raise LoudarError(f"{folder}: none of its {len(names)} audio files is usable. The first: {problems[0]}")
    for problem in problems:
        events.note(f"Skipped {problem}")
    if scans.keys() != known.keys():
        write_text(index, json.dumps({"version": _INDEX_VERSION, "scans": scans}))
    return recordings


def _in_parallel(work: Callable[[str], Any], names: Sequence[str], events: Events) -> list[Any]:
    results = []
    with ThreadPoolExecutor(_SCAN_THREADS) as pool:
        for result in pool.map(work, names):
            results.append(result)
            events.advance("Reading", len(results), len(names))
    return results


def _read_index(path: Path) -> dict[str, Scan]:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # It only saves time, so start afresh.
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["version"] == _INDEX_VERSION:
            return {key: Scan(*fields) for key, fields in stored["scans"].items()}
    return {}
