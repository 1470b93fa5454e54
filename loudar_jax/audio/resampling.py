"""Change the sample rate with no shift in time."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr


def resample(audio: np.ndarray, rate: float, new_rate: float) -> np.ndarray:
    """Float32 (samples,) or (samples, channels) at `new_rate`, of length `round(samples * new_rate / rate)`."""
    audio = np.asarray(audio, np.float32)
    if len(audio) < 2:  # soxr 1.0 refuses the strides that such an array has once it is transposed
        audio = audio.copy()
    return audio if rate == new_rate else soxr.resample(audio, rate, new_rate)


def resample_blocks(blocks: Iterable[np.ndarray], rate: int, new_rate: int, channels: int) -> Iterator[np.ndarray]:
    """Resample a stream of consecutive (samples, channels) blocks."""
    stream = soxr.ResampleStream(rate, new_rate, channels)
    yield from (stream.resample_chunk(np.ascontiguousarray(block, np.float32)) for block in blocks if len(block))
    yield stream.resample_chunk(np.zeros((0, channels), np.float32), last=True)


def fit_length(audio: np.ndarray, samples: int) -> np.ndarray:
    """Cut the end off, or add silence to it."""
    missing = max(0, samples - len(audio))
    return np.pad(audio[:samples], [(0, missing)] + [(0, 0)] * (audio.ndim - 1))
