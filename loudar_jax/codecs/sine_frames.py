"""A quick STFT under half-overlapping sine windows, for NumPy's arrays or JAX's."""

from functools import cache
from typing import Any

import numpy as np


@cache
def _window(size: int, tapered: bool) -> np.ndarray:
    """The sine window or, if `tapered`, the Vorbis window, which leaks less into faint bins."""
    sine = np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size)
    return (np.sin(np.pi / 2 * sine**2) if tapered else sine)[None]


def short_spectra(audio: Any, hop: int, tapered: bool = False) -> Any:
    """The spectra of half-overlapping frames, from which `overlap_add` makes the audio again."""
    xp = audio.__array_namespace__()
    hops = xp.pad(audio, (hop, hop + -len(audio) % hop)).reshape(-1, hop)
    return xp.fft.rfft(xp.concatenate([hops[:-1], hops[1:]], axis=1) * (_window(2 * hop, tapered) / (2 * hop) ** 0.5))


def overlap_add(spectra: Any, tapered: bool = False) -> Any:
    """Sum half-overlapping, windowed frames. The first sample out is the centre of the first frame."""
    hop = spectra.shape[1] - 1
    frames = spectra.__array_namespace__().fft.irfft(spectra) * (_window(2 * hop, tapered) * (2 * hop) ** 0.5)
    return (frames[:-1, hop:] + frames[1:, :hop]).ravel()
