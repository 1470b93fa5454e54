"""Mixing down to mono without losing a sound whose channels are in opposite phase."""

from collections.abc import Sequence

import numpy as np

_OPPOSITE = -0.5  # a correlation that spaced microphones and stereo reverb seldom reach over a whole take


def opposed(covariance: np.ndarray) -> list[int]:
    """The channels that would cancel the loudest one."""
    variance = covariance.diagonal()
    loudest = variance.argmax()
    return np.flatnonzero(covariance[loudest] < _OPPOSITE * np.sqrt(variance * variance[loudest])).tolist()


def mix_down(audio: np.ndarray, inverted: Sequence[int] | None = None) -> np.ndarray:
    """The mean of the channels, with `inverted` turned over: by default, those that `opposed` finds in this audio."""
    if audio.ndim == 1 or audio.shape[1] == 1:
        return audio.reshape(-1)
    if inverted is None:
        inverted = opposed(np.cov(audio.T)) if len(audio) > 1 else ()
    return np.where(np.isin(np.arange(audio.shape[1]), inverted), -audio, audio).mean(axis=1)
