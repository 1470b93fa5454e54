"""A quick STFT in NumPy, under half-overlapping sine windows, for work that is done outside JAX."""

from functools import cache

import numpy as np
from scipy import fft


@cache
def _window(size: int, tapered: bool) -> np.ndarray:
    """The sine window or, if `tapered`, the Vorbis window, which leaks less into faint bins."""
    sine = np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size)
    return np.sin(np.pi / 2 * sine**2) if tapered else sine


def short_spectra(audio: np.ndarray, hop: int, tapered: bool = False) -> np.ndarray:
    """The spectra of half-overlapping frames, from which `overlap_add` makes the audio again."""
    padded = np.pad(audio, (hop, hop + -len(audio) % hop))
    frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop)[::hop]
    return fft.rfft(frames * _window(2 * hop, tapered), norm="ortho")


def overlap_add(spectra: np.ndarray, tapered: bool = False) -> np.ndarray:
    """Sum half-overlapping, windowed frames. The first sample out is the centre of the first frame."""
    frames = fft.irfft(spectra, norm="ortho")
    frames *= _window(frames.shape[1], tapered)
    hop = frames.shape[1] // 2
    return (frames[:-1, hop:] + frames[1:, :hop]).ravel()
