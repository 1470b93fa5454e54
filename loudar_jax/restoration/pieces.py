"""One segment on its way to the engine and back: channels, DC, repairs, level and sample rate."""

from collections.abc import Sequence

import numpy as np

from loudar_jax.audio.channels import first_twins
from loudar_jax.audio.resampling import fit_length, resample
from loudar_jax.errors import LoudarError
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.spec import Repair
from loudar_jax.repair.echo import Lag, cancel_echoes
from loudar_jax.repair.peaks import Peaks, restore_peaks
from loudar_jax.restoration.engine import Result, Row, WarmStart
from loudar_jax.restoration.pauses import no_louder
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
        repairs: Repair,
        warm_start: WarmStart | None = None,
        lead: np.ndarray | None = None,  # for the prior to hear first
        undone: np.ndarray | None = None,  # what the inverses that follow the repairs add to `audio`
    ) -> None:
        self.recording, self.segment = recording, segment
        spec = prior.typed
        self._prior_rate, self._filtered = spec.sample_rate, prior.codec.keeps_phase
        self._samples = len(audio)
        channels = np.ascontiguousarray(
            audio.T if lead is None else np.concatenate([lead + audio.mean(axis=0), audio]).T
        )
        self._twins = first_twins(channels)
        active = sorted(set(self._twins.values()))
        # A long silence may queue behind a batch that is still filling, so it must take no memory.
        self._before = channels if active else np.broadcast_to(channels[:, :1].copy(), channels.shape)
        self._groups = [active] if self._filtered and active else [[channel] for channel in active]
        self._offsets = channels.mean(axis=1, dtype=np.float64)
        level = 10 ** (spec.level.rms_db / 20)
        self._scales = [_level(recording, channels, group) / level for group in self._groups]
        longest = prior.codec.samples_for(spec.segment.frames)
        self.rows: list[Row] = []
        self.peaks: list[Peaks] = []  # of the channels in which any were repaired
        self.echo_lags: list[Lag] = []
        self._drawn: list[np.ndarray | None] = []
        for group, scale in zip(self._groups, self._scales, strict=True):
            levelled = ((channels[group] - self._offsets[group, None]) / scale).astype(np.float32)
            self._drawn.append(drawn := self._repair(levelled, repairs))
            row = resample(levelled.T, recording.rate, spec.sample_rate)[:longest]
            added = np.zeros_like(row) if drawn is None else resample(drawn, recording.rate, spec.sample_rate)[:longest]
            # After the peaks, as clipping comes last in a signal path.
            repaired = self._without_echoes(row + added) if repairs.echoes else row + added
            if undone is not None:
                late = np.pad(undone[:, group] / scale, ((channels.shape[1] - len(audio), 0), (0, 0)))
                repaired = repaired + resample(late, recording.rate, spec.sample_rate)[:longest]
            self.rows.append(Row(row, repaired, added, segment.number, warm_start))

    def _repair(self, channels: np.ndarray, repairs: Repair) -> np.ndarray | None:
        """What the repair of the peaks adds, at the recording's own rate; None if nothing."""
        if not (repairs.clipping or repairs.curve):
            return None
        results = [restore_peaks(mono, self.recording.rate, repairs.clipping, repairs.curve) for mono in channels]
        found = [result._replace(audio=np.zeros(0)) for result in results if result.curve]
        self.peaks += found
        return (np.stack([result.audio for result in results]) - channels).T if found else None

    def _without_echoes(self, audio: np.ndarray) -> np.ndarray:
        results = [cancel_echoes(mono) for mono in audio.T]
        self.echo_lags += [lag for result in results for lag in result.lags]
        return np.stack([result.dry for result in results], axis=1)

    def repaired(self) -> np.ndarray:
        """After the repairs alone."""
        return self.finish([Result(row.repaired, None, None) for row in self.rows], 1.0)

    def finish(self, results: Sequence[Result], strength: float) -> np.ndarray:
        after, rate = self._before.copy(), self.recording.rate
        parts = zip(self._groups, self._scales, self.rows, self._drawn, results, strict=True)
        for group, scale, row, drawn, result in parts:
            restored = result.audio[: len(row.audio), : len(group)]
            if not np.isfinite(restored).all():
                cause = f"the fit diverged near {self.segment.start / rate:.0f} s"
                raise LoudarError(f"{self.recording.name}: {cause}. Try the prior's own settings, or another seed.")
            # Only the change is resampled, so that what the prior's rate cannot hold comes through untouched.
            signal = restored - row.audio - strength * row.drawn if self._filtered else restored
            signal = fit_length(resample(signal, self._prior_rate, rate), after.shape[1])
            signal = (signal if drawn is None else signal + strength * drawn) * np.float32(scale)
            for channel, change in zip(group, signal.T, strict=True):
                if not self._filtered:
                    change = change + self._offsets[channel] - self._before[channel]
                after[channel] += change * _sounding(self._before[channel], rate)
        for channel, twin in self._twins.items():
            after[channel] = after[twin]
        kept = slice(-self._samples, None)
        return no_louder(self.recording, self._before.T[kept], after.T[kept]) if self.rows else after.T[kept]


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
