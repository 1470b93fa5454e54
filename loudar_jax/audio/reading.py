"""Read audio by its content, whatever its name says. Every failure is a LoudarError that names the file."""

import functools
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile as sf

from loudar_jax.audio import ffmpeg
from loudar_jax.audio.info import AudioInfo, Encoding, check_finite, check_limits
from loudar_jax.errors import LoudarError

__all__ = ["AudioInfo", "probe", "probe_encoding", "read_audio", "read_blocks"]

_BLOCK = 1 << 16
_UNKNOWN_LENGTH = 1 << 62
_SHORT_DATA_CHUNK = re.compile(r"(?:data|SSND) : (\d+) \(should be (\d+)\)")
_STREAMED_SIZE = 0x7F00_0000  # writers that cannot seek back state a size near 2 or 4 GiB


def probe(path: Path | str) -> AudioInfo:
    """The rate, channels, exact length and encoding of a file."""
    return _inspect(Path(path))[0]


def probe_encoding(path: Path) -> Encoding:
    """From the header alone, where `probe` may have to decode the whole file."""
    with _readable(path):
        native = _probe_natively(path)
        return native.encoding if native else ffmpeg.probe_encoding(path)


def read_audio(path: Path | str, start: int = 0, frames: int | None = None) -> tuple[np.ndarray, int]:
    """Float32 (samples, channels) and the rate. A range that passes the end of the file comes back short."""
    info = probe(path)
    nothing = np.zeros((0, info.channels), np.float32)
    return np.concatenate([nothing, *read_blocks(path, start, frames)]), info.rate


def read_blocks(path: Path | str, start: int = 0, frames: int | None = None) -> Iterator[np.ndarray]:
    """The same samples as `read_audio`, in consecutive pieces of any size."""
    path = Path(path)
    info, native = _inspect(path)
    stop = info.frames if frames is None else min(info.frames, start + frames)
    if start >= stop:
        return
    position = start if native else 0
    for block in _decode_natively(path, start, stop) if native else ffmpeg.decode(path):
        wanted = block[max(0, start - position) : stop - position]
        if len(wanted):
            check_finite(path, wanted, max(start, position), info.rate)
            yield wanted
        position += len(block)
        if position >= stop:
            return
    raise LoudarError(f"{path}: is damaged: it ends at {position / info.rate:.2f} s, early. Export it again.")


def _inspect(path: Path) -> tuple[AudioInfo, bool]:
    with _readable(path) as status:
        return _inspect_version(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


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
        raise LoudarError(f"{path}: no such file. Check the path.") from error
    except OSError as error:
        raise LoudarError(f"{path}: cannot read ({error.strerror}). Check the path and its permissions.") from error


@functools.lru_cache(maxsize=4096)
def _inspect_version(path: Path, version: tuple[int, ...]) -> tuple[AudioInfo, bool]:
    native = _probe_natively(path)
    info = native or ffmpeg.probe(path)
    if info.frames == 0:
        raise LoudarError(f"{path}: is empty: it has a header but no samples. Export it again.")
    check_limits(path, info.rate, info.channels, info.frames)
    return info, native is not None


@contextmanager
def _sound_file(path: Path) -> Iterator[sf.SoundFile]:
    # By descriptor, so that neither the extension nor the name's encoding plays a part.
    with path.open("rb") as file, sf.SoundFile(os.dup(file.fileno())) as sound:
        yield sound


def _probe_natively(path: Path) -> AudioInfo | None:
    with path.open("rb") as file:
        if file.read(3).startswith((b"ID3", b"\xff")):
            return None
    try:
        with _sound_file(path) as sound:
            if not 0 < sound.frames < _UNKNOWN_LENGTH or sound.subtype.startswith("MPEG") or not sound.seekable():
                return None
            sizes = _SHORT_DATA_CHUNK.search(sound.extra_info)
            truncated = sizes is not None and int(sizes[2]) < int(sizes[1]) < _STREAMED_SIZE
            encoding = Encoding(sound.format, sound.subtype)
            return AudioInfo(sound.samplerate, sound.channels, sound.frames, encoding, truncated, sound.comment)
    except sf.SoundFileError:
        return None


def _decode_natively(path: Path, start: int, stop: int) -> Iterator[np.ndarray]:
    try:
        with _sound_file(path) as sound:
            sound.seek(start)
            for position in range(start, stop, _BLOCK):
                yield sound.read(min(_BLOCK, stop - position), dtype="float32", always_2d=True)
    except (sf.SoundFileError, OSError) as error:
        raise LoudarError(f"{path}: is damaged, and cannot be decoded to its end. Export it again.") from error
