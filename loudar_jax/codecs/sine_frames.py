"""A quick STFT in NumPy, under half-overlapping sine windows, for work that is done outside JAX."""

import numpy as np
from scipy import fft


def _sine_window(size: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size)


def short_spectra(audio: np.ndarray, hop: int) -> np.ndarray:
    """The spectra of half-overlapping frames, from which `overlap_add` makes the audio again."""
    padded = np.pad(audio, (hop, hop + -len(audio) % hop))
    frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop)[::hop]
    return fft.rfft(frames * _sine_window(2 * hop), norm="ortho")


def overlap_add(spectra: np.ndarray) -> np.ndarray:
    """Sum half-overlapping, sine-windowed frames. The first sample out is the centre of the first frame."""
    frames = fft.irfft(spectra, norm="ortho")
    frames *= _sine_window(frames.shape[1])
    hop = frames.shape[1] // 2
    return (frames[:-1, hop:] + frames[1:, :hop]).ravel()
