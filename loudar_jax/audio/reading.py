"""Read audio by its content, whatever its name says. Every failure is a LoudarError that names the file."""

import functools
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.decoding import sndfile, tracks
from loudar_jax.audio.decoding.parts import Part
from loudar_jax.audio.decoding.splitting import describe, find_encoding, find_parts
from loudar_jax.audio.formats import AudioInfo, Encoding, check_finite, check_limits
from loudar_jax.errors import LoudarError, no_such_file


class Track(NamedTuple):
    """One sound track of a file. A plain path stands for its default track."""

    path: Path
    number: int | None = None  # from 1

    @property
    def name(self) -> str:
        return self.path.name


Source = Path | str | Track


def _as_track(source: Source) -> Track:
    return source if isinstance(source, Track) else Track(Path(source))


def probe(source: Source) -> AudioInfo:
    """The rate, channels, exact length and encoding of a file."""
    return _inspect(_as_track(source))[0]


def probe_encoding(source: Source) -> Encoding:
    """Read the encoding, and check the limits, from the header alone. `probe` may have to decode the whole file."""
    path, number = _as_track(source)
    with _readable(path):
        return find_encoding(path, number)


def read_audio(source: Source, start: int = 0, frames: int | None = None) -> tuple[np.ndarray, int]:
    """Float32 (samples, channels) and the rate. A range that passes the end of the file comes back short."""
    info = probe(source)
    nothing = np.zeros((0, info.channels), np.float32)
    return np.concatenate([nothing, *read_blocks(source, start, frames)]), info.rate


def read_blocks(source: Source, start: int = 0, frames: int | None = None) -> Iterator[np.ndarray]:
    """The same samples as `read_audio`, in consecutive pieces of any size."""
    track = _as_track(source)
    info, parts = _inspect(track)
    stop = info.frames if frames is None else min(info.frames, start + frames)
    offset = 0
    for part in parts:
        first, last = max(start, offset), min(stop, offset + part.info.frames)
        if first < last:
            yield from _read_part(track.path, part, offset, first, last)
        offset += part.info.frames


def _read_part(path: Path, part: Part, offset: int, start: int, stop: int) -> Iterator[np.ndarray]:
    """Yield samples `start` to `stop` of the recording, from the part that begins at `offset`."""
    if part.demuxer:
        position, blocks = offset, tracks.decode(path, part)
    else:
        position, blocks = start, sndfile.decode(path, part, start - offset, stop - offset)
    for block in blocks:
        wanted = block[max(0, start - position) : stop - position]
        if len(wanted):
            check_finite(path, wanted, max(start, position), part.info.rate)
            yield wanted
        position += len(block)
        if position >= stop:
            return
    raise LoudarError(f"{path}: is damaged: it ends at {position / part.info.rate:.2f} s, early. Export it again.")


def _inspect(track: Track) -> tuple[AudioInfo, list[Part]]:
    with _readable(track.path) as status:
        return _inspect_version(*track, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@contextmanager
def _readable(path: Path) -> Iterator[os.stat_result]:
    try:
        status = path.stat()
        # A pipe or a terminal would wait for ever.
        if not stat.S_ISREG(status.st_mode):
            raise LoudarError(f"{path}: is not a regular file. Give the path of an audio file.")
        if status.st_size == 0:
            raise LoudarError(f"{path}: is empty. Export it again.")
        yield status
    except FileNotFoundError as error:
        raise no_such_file(path) from error
    except OSError as error:
        raise LoudarError(f"{path}: cannot read ({error.strerror}). Check the path and its permissions.") from error


@functools.lru_cache(maxsize=4096)
def _inspect_version(path: Path, number: int | None, version: tuple[int, ...]) -> tuple[AudioInfo, list[Part]]:
    parts = find_parts(path, number)
    info = describe(path, parts)
    if info.frames == 0:
        raise LoudarError(f"{path}: is empty: it has a header but no samples. Export it again.")
    check_limits(path, info.rate, info.channels, info.frames)
    return info, parts
