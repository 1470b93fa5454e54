"""Scan each file of a corpus for its level, where it sounds, and a digest. An index keeps the scans between runs.

Hosts divide the files of a bucket between them.
"""

import contextlib
import functools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict
from scipy.ndimage import maximum_filter1d

from loudar_jax.audio.formats import SEEKABLE
from loudar_jax.audio.reading import probe, read_blocks
from loudar_jax.audio.samples import HOP_SECONDS, loudest_window, mix_down, opposed
from loudar_jax.errors import LoudarError
from loudar_jax.priors.finding import bucket_copies
from loudar_jax.settings import T
from loudar_jax.storage.digests import digest_of, sha256_of
from loudar_jax.storage.locations import Location, read_if_there, write_text
from loudar_jax.storage.urls import BucketError, Url
from loudar_jax.training.cluster.agreement import require_same, share
from loudar_jax.training.events import Events

_SILENT_RMS = 10 ** (-70 / 20)

_VERSION = 3
_SCAN_THREADS = 8


class Scan(NamedTuple):
    digest: str
    rate: int
    samples: int
    level: float  # RMS of the loudest 400 ms
    spans: list[tuple[int, int]]  # (start, stop) in samples; none if the file is silent
    seekable: bool  # by libsndfile, to the sample
    inverted: Sequence[int] = ()  # channels in opposite phase to the loudest, which would cancel it


def mono_blocks(
    path: Path, start: int = 0, samples: int | None = None, inverted: Sequence[int] = ()
) -> Iterator[np.ndarray]:
    for block in read_blocks(path, start, samples):
        yield mix_down(block, inverted)


def _hop_powers(blocks: Iterable[np.ndarray], hop: int) -> np.ndarray:
    powers, rest = [], np.zeros(0)
    for block in blocks:
        squares = np.concatenate([rest, np.square(block, dtype=float)])
        whole, rest = np.split(squares, [len(squares) // hop * hop])
        powers.append(whole.reshape(-1, hop).mean(axis=1))
    return np.concatenate([*powers, [rest.mean()] if len(rest) else []])


def _survey(path: Path, hop: int) -> tuple[np.ndarray, list[int]]:
    """The power of each hop in mono, and the channels turned over for it. Only such a file is read twice."""
    channels = probe(path).channels
    covariance = np.zeros((channels, channels))

    def watched() -> Iterator[np.ndarray]:
        for block in read_blocks(path):
            if channels > 1:
                centred = block - block.mean(axis=0, dtype=float)
                covariance[:] += centred.T @ centred
            yield mix_down(block, ())

    power = _hop_powers(watched(), hop)
    inverted = opposed(covariance)
    return _hop_powers(mono_blocks(path, inverted=inverted), hop) if inverted else power, inverted


def scan(path: Path, silence_db: float, longest_pause: float) -> Scan:
    """Find the spans within `silence_db` of the file's level. Pauses of up to `longest_pause` seconds stay in."""
    info = probe(path)
    hop = round(HOP_SECONDS * info.rate)
    power, inverted = _survey(path, hop)
    level = float(np.sqrt(loudest_window(power[: max(1, info.frames // hop)])))
    sounding = (power > level**2 * 10 ** (silence_db / 10)) & (level > _SILENT_RMS)
    spans = [(a * hop, min(b * hop, info.frames)) for a, b in runs(sounding, round(longest_pause / HOP_SECONDS / 2))]
    seekable = info.encoding.container in {*SEEKABLE, "OGG"}
    return Scan(sha256_of(path)[:16], info.rate, info.frames, level, spans, seekable, inverted)


def runs(flags: np.ndarray, margin: int) -> list[tuple[int, int]]:
    """The (start, stop) of each run of true flags, once every run has grown by `margin` at both ends."""
    grown = maximum_filter1d(flags.astype(np.int8), 2 * margin + 1, mode="constant")
    edges = np.flatnonzero(np.diff(grown, prepend=0, append=0)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


class Entry(NamedTuple):
    key: str  # in the index
    scan: Scan
    path: Path  # on this host
    size: int  # in bytes
    fetch: Callable[[], None] | None = None  # puts it there, if it may not be yet


def scan_files(
    folder: Location, names: Sequence[str], data: ConfigDict, index: Location, events: Events
) -> list[Entry | str]:
    """For each name, its entry, or why it cannot be read. Every process must call this."""
    known, silence = _read_index(index), (data.silence_db, data.longest_pause)
    if isinstance(folder, Url):
        results = _scan_bucket(folder, names, silence, known, events)
    else:
        results = _in_parallel(lambda name: _scan_local(folder / name, silence, known), names, events)
    scans = {result.key: result.scan for result in results if isinstance(result, Entry) and result.scan.spans}
    if scans and scans.keys() != known.keys() and (isinstance(index, Path) or jax.process_index() == 0):
        write_text(index, json.dumps({"version": _VERSION, "scans": scans}))
    return results


def _scan_local(path: Path, silence: tuple[float, float], known: dict[str, Scan]) -> Entry | str:
    try:
        stat = path.stat()
        key = digest_of([path.resolve(), stat.st_size, stat.st_mtime_ns, *silence])
        return Entry(key, known.get(key) or scan(path, *silence), path, stat.st_size)
    except LoudarError as error:
        return str(error)
    except OSError as error:
        return f"{path}: cannot read ({error.strerror})."


def _scan_bucket(
    folder: Url, names: Sequence[str], silence: tuple[float, float], known: dict[str, Scan], events: Events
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
        fetch = functools.partial(_fetch, folder / name, copies[name], found)
        return Entry(keys[name], found, copies[name], int(versions[name].split()[0]), fetch)

    mine = names[jax.process_index() :: jax.process_count()]
    parts = share(dict(zip(mine, _in_parallel(look, mine, events), strict=True)))
    found = {name: result for part in parts for name, result in part.items()}
    return [found[name] if isinstance(found[name], str) else entry(name, Scan(*found[name])) for name in names]


def _fetch(url: Url, copy: Path, found: Scan) -> None:
    if not copy.exists():
        url.download(copy)
        if not sha256_of(copy).startswith(found.digest):
            copy.unlink()
            raise BucketError(f"{url}: has changed since it was read. Run the command again.")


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
