"""One segment on its way to the engine and back: channels, DC, level and sample rate."""

from collections.abc import Sequence

import numpy as np

from loudar_jax.audio.resampling import fit_length, resample
from loudar_jax.errors import LoudarError
from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.engine import Result, Row, WarmStart, keeps_phase
from loudar_jax.restoration.recording import Recording
from loudar_jax.restoration.segments import Segment

_STILL_SECONDS = 0.01


class Piece:
    """`rows` go to the engine, and `finish` turns their results into audio of the input's shape.

    With mel, the channels share one row, so that they get the same gains. With M2L, each has its own.
    """

    def __init__(
        self,
        recording: Recording,
        segment: Segment,
        audio: np.ndarray,
        prior: Prior,
        warm_start: WarmStart | None = None,
    ) -> None:
        self.recording, self.segment = recording, segment
        self._prior_rate, self._filtered = prior.sample_rate, keeps_phase(prior.codec)
        channels = np.ascontiguousarray(audio.T)
        self._twins = _first_twins(channels)
        active = sorted(set(self._twins.values()))
        # A long silence may queue behind a batch that is still filling, so it must take no memory.
        self._before = channels if active else np.broadcast_to(channels[:, :1].copy(), channels.shape)
        self._groups = [active] if self._filtered and active else [[channel] for channel in active]
        self._offsets = channels.mean(axis=1, dtype=np.float64)
        self._scales = [_level(recording, channels, group) / 10 ** (prior.level_db / 20) for group in self._groups]
        longest = prior.codec.samples_for(prior.spec["segment"]["frames"])
        self.rows = []
        for group, scale in zip(self._groups, self._scales, strict=True):
            levelled = ((channels[group] - self._offsets[group, None]) / scale).T
            resampled = resample(levelled, recording.rate, prior.sample_rate)[:longest]
            self.rows.append(Row(resampled, segment.number, warm_start))

    def finish(self, results: Sequence[Result]) -> np.ndarray:
        after, rate = self._before.copy(), self.recording.rate
        for group, scale, row, result in zip(self._groups, self._scales, self.rows, results, strict=True):
            restored = result.audio[: len(row.audio), : len(group)]
            if not np.isfinite(restored).all():
                cause = f"the fit diverged near {self.segment.start / rate:.0f} s"
                raise LoudarError(f"{self.recording.name}: {cause}. Try the prior's own settings, or another seed.")
            # Only the change is resampled, so that what the prior's rate cannot hold comes through untouched.
            signal = restored - row.audio if self._filtered else restored
            signal = fit_length(resample(signal, self._prior_rate, rate), after.shape[1]) * np.float32(scale)
            for channel, change in zip(group, signal.T, strict=True):
                if not self._filtered:
                    change = change + self._offsets[channel] - self._before[channel]
                after[channel] += change * _sounding(self._before[channel], rate)
        for channel, twin in self._twins.items():
            after[channel] = after[twin]
        return after.T


def _first_twins(channels: np.ndarray) -> dict[int, int]:
    """For each channel that is not silent, the first one with the same samples."""
    return {
        number: next(twin for twin in range(number + 1) if twin == number or np.array_equal(channels[twin], channel))
        for number, channel in enumerate(channels)
        if channel.min() < channel.max()
    }


def _level(recording: Recording, channels: np.ndarray, group: list[int]) -> float:
    # A signal that is flat within every hop, such as a lone step, has no level of its own.
    return float(recording.levels[group].max() or np.ptp(channels[group]))


def _sounding(signal: np.ndarray, rate: int) -> np.ndarray | float:
    """1, but falling to 0 inside digital silence, which must stay as it is."""
    starts = np.arange(0, len(signal), round(_STILL_SECONDS * rate))
    moving = np.minimum.reduceat(signal, starts) < np.maximum.reduceat(signal, starts)
    if moving.all():
        return 1.0
    at_edges = np.append(moving, False) | np.insert(moving, 0, False)
    return np.interp(np.arange(len(signal)), np.append(starts, len(signal)), at_edges)
