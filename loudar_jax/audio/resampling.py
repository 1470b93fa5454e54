"""Change the sample rate with no shift in time."""

import numpy as np
import soxr


def resample(audio: np.ndarray, rate: float, new_rate: float) -> np.ndarray:
    """Float32 (samples,) or (samples, channels) at `new_rate`, of length `round(samples * new_rate / rate)`."""
    audio = np.asarray(audio, np.float32)
    if len(audio) < 2:  # soxr 1.0 refuses the strides that such an array has once it is transposed
        audio = audio.copy()
    return audio if rate == new_rate else soxr.resample(audio, rate, new_rate)


def fit_length(audio: np.ndarray, samples: int) -> np.ndarray:
    """Cut the end off, or add silence to it."""
    missing = max(0, samples - len(audio))
    return np.pad(audio[:samples], [(0, missing)] + [(0, 0)] * (audio.ndim - 1))
