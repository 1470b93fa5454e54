"""Mixing down to mono without losing a sound whose channels are in opposite phase."""

from collections.abc import Sequence

import numpy as np

_OPPOSITE = -0.5  # a correlation that spaced microphones and stereo reverb seldom reach over a whole take
_MIRRORED = -0.995  # one signal, wired both ways. Short of that, scores and effects keep to the plain mono mix.


def first_duplicates(channels: np.ndarray) -> dict[int, int]:
    """Map each row of (channels, samples) that is not silent to the first row with the same samples."""
    return {
        number: next(
            other for other in range(number + 1) if other == number or np.array_equal(channels[other], channel)
        )
        for number, channel in enumerate(channels)
        if channel.min() < channel.max()
    }


def opposed(covariance: np.ndarray, correlation: float = _OPPOSITE) -> list[int]:
    """The channels that would cancel the loudest one."""
    variance = covariance.diagonal()
    loudest = variance.argmax()
    return np.flatnonzero(covariance[loudest] < correlation * np.sqrt(variance * variance[loudest])).tolist()


def mirrored(audio: np.ndarray) -> list[int]:
    return opposed(np.cov(audio.T), _MIRRORED) if len(audio) > 1 else []


def mix_down(audio: np.ndarray, inverted: Sequence[int] | None = None) -> np.ndarray:
    """The mean of the channels, with `inverted` turned over: by default, any that mirror the loudest."""
    if audio.ndim == 1 or audio.shape[1] == 1:
        return audio.reshape(-1)
    inverted = mirrored(audio) if inverted is None else inverted
    return np.where(np.isin(np.arange(audio.shape[1]), inverted), -audio, audio).mean(axis=1)
