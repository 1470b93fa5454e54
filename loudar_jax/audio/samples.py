"""Operations on arrays of samples: resampling, mixing down, and measuring level.

Resampling shifts nothing in time, and mixing down keeps a sound whose channels are in opposite phase. A level is the
RMS of the loudest 400 ms, which long silences do not change.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import soxr

_OPPOSITE = -0.5  # a correlation that spaced microphones and stereo reverb seldom reach over a whole take
_MIRRORED = -0.995  # one signal, wired both ways. Short of that, scores and effects keep to the plain mono mix.

HOP_SECONDS = 0.1
HOPS_PER_WINDOW = 4
# A quiet passage is raised by at most this much before the prior sees it, or a lone tail would pass for singing.
MAX_RAISE_DB = 10.0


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


def loudest_rms(audio: np.ndarray, rate: float) -> float:
    """The RMS of the loudest 400 ms, with power averaged over channels. A shorter clip is taken whole."""
    if not len(audio):
        return 0.0
    power = np.square(audio, dtype=np.float64).reshape(len(audio), -1).mean(axis=1)
    hop = round(HOP_SECONDS * rate)
    hops = len(power) // hop
    if hops < HOPS_PER_WINDOW:
        return float(np.sqrt(power.mean()))
    return float(np.sqrt(loudest_window(power[: hops * hop].reshape(hops, hop).mean(axis=1))))


def loudest_window(hop_powers: np.ndarray) -> float:
    """The mean square of the loudest window, from the mean square of each hop."""
    width = min(HOPS_PER_WINDOW, len(hop_powers))
    return float(np.convolve(hop_powers, np.ones(width) / width, mode="valid").max())


def gain_drop(gain: float) -> str:
    """Format a lowered gain, as in "1.25 dB". Empty where that would read 0.00 dB."""
    decibels = round(-20 * float(np.log10(gain)), 2)
    return f"{decibels:.2f} dB" if decibels > 0 else ""
