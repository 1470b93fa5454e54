"""The scan of every file in a corpus, remembered between runs. Hosts divide the files of a bucket between them."""

import contextlib
import functools
import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
from ml_collections import ConfigDict

from loudar_jax.digests import digest_of, sha256_of
from loudar_jax.errors import LoudarError
from loudar_jax.priors.finding import bucket_copies
from loudar_jax.settings import T
from loudar_jax.storage.locations import Location, read_if_there, write_text
from loudar_jax.storage.urls import BucketError, Url
from loudar_jax.training.cluster.agreement import require_same, share
from loudar_jax.training.data.scanning import Scan, make_seekable, scan, seekable_path
from loudar_jax.training.events import Events

_VERSION = 2
_SCAN_THREADS = 8
_DECODED = ".decoded"  # hidden, so that no later scan takes these copies for recordings


class Entry(NamedTuple):
    key: str  # in the index
    scan: Scan
    path: Path  # where its samples are read from
    fetch: Callable[[], None] | None = None  # puts them there, if they may not be yet


def scan_files(
    folder: Location, names: Sequence[str], data: ConfigDict, index: Location, events: Events
) -> list[Entry | str]:
    """For each name, its entry, or why it cannot be read. Every process must call this."""
    known, silence = _read_index(index), (data.silence_db, data.longest_pause)
    decoded = (index.parent if isinstance(index, Path) else bucket_copies()) / _DECODED
    if isinstance(folder, Url):
        results = _scan_bucket(folder, names, silence, known, decoded, events)
    else:
        results = _in_parallel(lambda name: _scan_local(folder / name, silence, known, decoded), names, events)
    scans = {result.key: result.scan for result in results if isinstance(result, Entry) and result.scan.spans}
    if scans and scans.keys() != known.keys() and (isinstance(index, Path) or jax.process_index() == 0):
        write_text(index, json.dumps({"version": _VERSION, "scans": scans}))
    return results


def _scan_local(path: Path, silence: tuple[float, float], known: dict[str, Scan], decoded: Path) -> Entry | str:
    try:
        stat = path.stat()
        key = digest_of([path.resolve(), stat.st_size, stat.st_mtime_ns, *silence])
        found = known.get(key) or scan(path, *silence)
        make_seekable(path, found, decoded)
        return Entry(key, found, seekable_path(path, found, decoded))
    except LoudarError as error:
        return str(error)
    except OSError as error:
        return f"{path}: cannot read ({error.strerror})."


def _scan_bucket(
    folder: Url,
    names: Sequence[str],
    silence: tuple[float, float],
    known: dict[str, Scan],
    decoded: Path,
    events: Events,
) -> list[Entry | str]:
    versions = folder.versions()
    copies = {name: bucket_copies() / "audio" / digest_of([folder / name, versions.get(name)]) for name in names}
    keys = {name: digest_of([copy.name, *silence]) for name, copy in copies.items()}
    require_same(digest_of(keys), "audio")

    def look(name: str) -> Scan | str:
        if keys[name] in known:
            return known[keys[name]]
        if not copies[name].exists():
            (folder / name).download(copies[name])
        try:
            return scan(copies[name], *silence)
        except LoudarError as error:
            return str(error).replace(str(copies[name]), str(folder / name))

    def entry(name: str, found: Scan) -> Entry:
        fetch = functools.partial(_fetch, folder / name, copies[name], found, decoded)
        return Entry(keys[name], found, seekable_path(copies[name], found, decoded), fetch)

    mine = names[jax.process_index() :: jax.process_count()]
    parts = share(dict(zip(mine, _in_parallel(look, mine, events), strict=True)))
    found = {name: result for part in parts for name, result in part.items()}
    return [found[name] if isinstance(found[name], str) else entry(name, Scan(*found[name])) for name in names]


def _fetch(url: Url, copy: Path, found: Scan, decoded: Path) -> None:
    if not copy.exists():
        url.download(copy)
        if not sha256_of(copy).startswith(found.digest):
            copy.unlink()
            raise BucketError(f"{url}: has changed since it was read. Run the command again.")
    make_seekable(copy, found, decoded)


def _in_parallel(work: Callable[[str], T], names: Sequence[str], events: Events) -> list[T]:
    results = []
    with ThreadPoolExecutor(_SCAN_THREADS) as pool:
        for result in pool.map(work, names):
            results.append(result)
            events.advance("Reading", len(results), len(names))
    return results


def _read_index(index: Location) -> dict[str, Scan]:
    with contextlib.suppress(LoudarError, ValueError, KeyError, TypeError):  # It only saves time, so start afresh.
        stored = json.loads(read_if_there(index) or "")
        if stored["version"] == _VERSION:
            return {key: Scan(*fields) for key, fields in stored["scans"].items()}
    return {}
