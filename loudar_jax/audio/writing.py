"""Write audio under a temporary name, without ever clipping it."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path

import av
import numpy as np
import soundfile as sf

from loudar_jax.audio import ffmpeg
from loudar_jax.audio.formats import FLOATS, INTEGER_BITS, choose_encoding, fit_encoding
from loudar_jax.audio.info import AudioInfo, Encoding
from loudar_jax.errors import LoudarError
from loudar_jax.files import atomic_file

_BLOCK = 1 << 16  # libsndfile crashes on one long Ogg write


def write_audio(path: Path | str, audio: np.ndarray, rate: int, encoding: Encoding | None = None) -> float:
    """Write (samples,) or (samples, channels) in the format that the suffix names: float for WAV, 24-bit for FLAC.

    Returns the gain applied, which is below 1 only where the format would have clipped. Tell the user if so.
    """
    path, audio = Path(path), np.asarray(audio, np.float32)
    audio = audio[:, None] if audio.ndim == 1 else audio
    info = AudioInfo(rate, audio.shape[1], len(audio), encoding or choose_encoding(path))
    gain = safe_gain(float(audio.min(initial=0)), float(audio.max(initial=0)), info.encoding)
    with atomic_file(path) as temporary:
        write_blocks(temporary, [audio], info, gain, name=path)
    return gain


def safe_gain(lowest: float, highest: float, encoding: Encoding) -> float:
    """The largest gain, up to 1, at which samples in this range fit the encoding."""
    if encoding.subtype in FLOATS:
        return 1.0
    step = 2.0 ** (1 - INTEGER_BITS.get(encoding.subtype, 24))
    # Less than half a step over is rounding, not clipping.
    if lowest > -1 - step / 2 and highest < 1 - step / 2:
        return 1.0
    return (1 - step) / max(-lowest, highest)


def write_blocks(path: Path, blocks: Iterable[np.ndarray], info: AudioInfo, gain: float, name: Path) -> None:
    """Stream (samples, channels) blocks to the temporary `path` of the file `name`. Take `gain` from `safe_gain`."""
    container, subtype = fit_encoding(name, info.encoding, info.rate, info.channels, info.frames)
    pieces = (
        _to_samples(block[start : start + _BLOCK], gain, subtype, name)
        for block in blocks
        for start in range(0, len(block), _BLOCK)
    )
    try:
        if container == "M4A":
            ffmpeg.encode_m4a(path, pieces, info.rate, info.channels, subtype)
            return
        with (
            path.open("wb+") as file,
            sf.SoundFile(os.dup(file.fileno()), "w", info.rate, info.channels, subtype, format=container) as sound,
        ):
            for piece in pieces:
                sound.write(piece)
        _check_room(path)
    except (sf.SoundFileError, av.FFmpegError, AssertionError) as error:  # soundfile asserts on a short write
        _check_room(path)
        raise LoudarError(f"{name}: cannot write ({error}). Check the free space, or write .wav.") from error


def _check_room(path: Path) -> None:
    """libsndfile ignores a failure to write its last buffer. If the disk had filled up, one more byte fails too."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        if not file.write(b"\0"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        file.truncate(size)


def _to_samples(block: np.ndarray, gain: float, subtype: str, name: Path) -> np.ndarray:
    if not np.isfinite(block).all():
        raise LoudarError(f"{name}: not written, since the audio holds NaN or infinite samples. Check the settings.")
    if subtype not in INTEGER_BITS:
        return np.ascontiguousarray(block * gain, np.float32)
    # Rounded here, because libsndfile rounds down in some containers, and that adds a DC offset.
    full = 2.0 ** (INTEGER_BITS[subtype] - 1)
    steps = np.clip(np.rint(block.astype(np.float64) * (gain * full)), -full, full - 1)
    return np.ascontiguousarray(steps * (2.0**31 / full), np.int32)
