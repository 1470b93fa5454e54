"""Read a stretch of a recording where it lies, so that a compressed corpus is never copied as samples."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np

from loudar_jax.audio.ffmpeg import default_track, open_input
from loudar_jax.audio.reading import read_blocks
from loudar_jax.audio.samples import fit_length, mix_down
from loudar_jax.errors import LoudarError
from loudar_jax.training.data.scanning import Scan

_SETTLING_SECONDS = 0.5  # that a lossy decoder is given before the crop, since its packets depend on earlier ones


def read_crop(path: Path, scan: Scan, start: int, samples: int) -> np.ndarray:
    """So many mono samples, from `start` on."""
    blocks = read_blocks(path, start, samples) if scan.seekable else _sought(path, scan.rate, start, start + samples)
    mono = [mix_down(block, scan.inverted) for block in blocks]
    return fit_length(np.concatenate([np.zeros(0, np.float32), *mono]), samples)


def _time(frame: av.AudioFrame) -> float:
    if frame.time is None:
        raise OSError("it has no time stamps")
    return frame.time


def _sought(path: Path, rate: int, start: int, stop: int) -> Iterator[np.ndarray]:
    """Decode from a time stamp. `read_blocks` would decode the whole file, to count its samples."""
    try:
        with path.open("rb") as file, open_input(file) as source:
            track, to_float = default_track(source), av.AudioResampler(format="flt")
            assert track and track.time_base
            frames, position = source.decode(track), 0
            first = next(frames)
            if (skipped := start / rate - _SETTLING_SECONDS) > 0:
                source.seek(int((_time(first) + skipped) / track.time_base), stream=track)
                origin, frames = _time(first), source.decode(track)
                first = next(frames)
                position = round((_time(first) - origin) * rate)
            for frame in itertools.chain.from_iterable(map(to_float.resample, itertools.chain([first], frames))):
                yield frame.to_ndarray().reshape(frame.samples, -1)[max(0, start - position) :]
                if (position := position + frame.samples) >= stop:
                    return
    except (av.FFmpegError, OSError, StopIteration) as error:
        raise LoudarError(f"{path}: cannot be decoded from {start / rate:.2f} s on. Export it as FLAC.") from error
