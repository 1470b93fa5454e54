"""Write audio under a temporary name, without ever clipping it."""

import errno
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

import av
import numpy as np
import soundfile as sf

from loudar_jax.audio import ffmpeg
from loudar_jax.audio.formats import FLOATS, INTEGER_BITS, AudioInfo, Encoding, choose_encoding, fit_encoding
from loudar_jax.audio.metadata.carrying import add_metadata
from loudar_jax.audio.metadata.model import Metadata
from loudar_jax.errors import LoudarError
from loudar_jax.storage.atomic import atomic_file

_BLOCK = 1 << 16  # libsndfile crashes on one long Ogg write
_IN_MEMORY = 1 << 23
_SET_ADD_PEAK_CHUNK = 0x1050


def write_audio(
    path: Path | str, audio: np.ndarray, rate: int, encoding: Encoding | None = None, overwrite: bool = True
) -> float:
    """Write (samples,) or (samples, channels) in the format that the suffix names: float for WAV, 24-bit for FLAC.

    Returns the gain applied, which is below 1 only where the format would have clipped. Tell the user if so.
    """
    path, audio = Path(path), np.asarray(audio, np.float32)
    audio = audio[:, None] if audio.ndim == 1 else audio
    info = AudioInfo(rate, audio.shape[1], len(audio), encoding or choose_encoding(path))
    return write_stream(path, [audio], info, overwrite=overwrite)


def write_stream(
    path: Path, blocks: Iterable[np.ndarray], info: AudioInfo, metadata: Metadata | None = None, overwrite: bool = True
) -> float:
    """Like `write_audio`, for (samples, channels) blocks that need not fit in memory together.

    `info.comment` follows the comment in `metadata`, on a line of its own.
    """
    metadata = metadata or Metadata()
    encoding = fit_encoding(path, info.encoding, info.rate, info.channels, info.frames, metadata.room)
    info = info._replace(encoding=encoding)
    peak = 0.0
    # The gain depends on the last sample too. The spool has no name, so even a kill leaves nothing behind.
    with (
        atomic_file(path, overwrite) as temporary,
        tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(path.parent)) as spool,
    ):
        for block in blocks:
            if not np.isfinite(block).all():
                raise LoudarError(f"{path}: not written: the audio holds NaN or infinite samples. Check the settings.")
            peak = float(np.abs(block).max(initial=peak))
            spool.write(block.astype(np.float32, copy=False).tobytes())
        spool.seek(0)
        gain = safe_gain(peak, info.encoding.subtype)
        pieces = (
            _to_samples(np.frombuffer(raw, np.float32).reshape(-1, info.channels), gain, info.encoding.subtype)
            for raw in iter(lambda: spool.read(4 * _BLOCK * info.channels), b"")
        )
        try:
            (ffmpeg.encode_m4a if info.encoding.container == "M4A" else _encode_natively)(temporary, pieces, info)
            _check_room(temporary)
            spool.close()  # to make room for the tagged copy
            if info.comment or metadata != Metadata():
                add_metadata(temporary, metadata, info)
        except (sf.SoundFileError, av.FFmpegError, AssertionError) as error:  # soundfile asserts on a short write
            _check_room(temporary)
            raise LoudarError(f"{path}: cannot write ({error}). Check the free space, or write .wav.") from error
    return gain


def safe_gain(peak: float, subtype: str) -> float:
    """The largest gain, up to 1, at which audio with this peak fits the sample format."""
    step = 2.0 ** (1 - INTEGER_BITS.get(subtype, 24))
    # A peak of exactly 1 is one step over. That is rounding, not clipping.
    if subtype in FLOATS or peak <= 1:
        return 1.0
    return (1 - step) / peak


def _encode_natively(path: Path, pieces: Iterable[np.ndarray], info: AudioInfo) -> None:
    container, subtype = info.encoding
    with (
        path.open("wb+") as file,
        sf.SoundFile(os.dup(file.fileno()), "w", info.rate, info.channels, subtype, format=container) as sound,
    ):
        if container in ("WAV", "WAVEX", "AIFF"):
            # The PEAK chunk holds the time of writing, so that equal audio would give unequal files.
            sf._snd.sf_command(sound._file, _SET_ADD_PEAK_CHUNK, sf._ffi.NULL, 0)
        for piece in pieces:
            sound.write(piece)


def _check_room(path: Path) -> None:
    """Detect a full disk by writing one more byte, since libsndfile ignores a failed last write."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        if not file.write(b"\0"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        file.truncate(size)


def _to_samples(block: np.ndarray, gain: float, subtype: str) -> np.ndarray:
    if subtype not in INTEGER_BITS:
        return np.ascontiguousarray(block * gain, np.float32)
    # Rounded here, because libsndfile rounds down in some containers, and that adds a DC offset.
    full = 2.0 ** (INTEGER_BITS[subtype] - 1)
    steps = np.clip(np.rint(block.astype(np.float64) * (gain * full)), -full, full - 1)
    return np.ascontiguousarray(steps * (2.0**31 / full), np.int32)
