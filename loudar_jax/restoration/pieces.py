"""One segment on its way to the engine and back: channels, DC, repairs, level and sample rate."""

from collections.abc import Sequence

import numpy as np

from loudar_jax.audio.channels import first_twins
from loudar_jax.audio.resampling import fit_length, resample
from loudar_jax.errors import LoudarError
from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.engine import Result, Row, WarmStart
from loudar_jax.restoration.findings import Finding, level_db
from loudar_jax.restoration.offset import find_offset
from loudar_jax.restoration.pauses import no_louder
from loudar_jax.restoration.recording import Recording
from loudar_jax.restoration.repairing import Repairs

_STILL_SECONDS = 0.01


class Piece:
    """`rows` go to the engine, and `finish` turns their results into audio of the input's shape.

    With mel, the channels share one row, so that they get the same gains. But distorted and clean ones are kept apart,
    as the gains of the one would harm the other. With M2L, each has its own.
    """

    def __init__(
        self,
        repairs: Repairs,
        audio: np.ndarray,
        prior: Prior,
        warm_start: WarmStart | None = None,
        lead: np.ndarray | None = None,  # for the prior to hear first
        undone: np.ndarray | None = None,  # what the inverses that follow the repairs add to `audio`
    ) -> None:
        self.repairs, self.recording, self.segment = repairs, repairs.recording, repairs.segment
        recording, segment = self.recording, self.segment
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
        self._offsets = channels.mean(axis=1, dtype=np.float64)
        centred = {channel: (channels[channel] - self._offsets[channel]) for channel in active}
        peaks = {channel: _drawn(repairs, mono) for channel, mono in centred.items()}
        alike = [[each for each in active if (peaks[each] is None) == clean] for clean in (True, False)]
        self._groups = [group for group in alike if group] if self._filtered else [[channel] for channel in active]
        level = 10 ** (spec.level.rms_db / 20)
        self._scales = [_level(recording, channels, group) / level for group in self._groups]
        longest = prior.codec.samples_for(spec.segment.frames)
        self.rows: list[Row] = []
        self.heard: list[np.ndarray] = []  # each row before the guided inverses
        self._drawn: list[np.ndarray | None] = []
        for group, scale in zip(self._groups, self._scales, strict=True):
            levelled = np.stack([centred[channel] / scale for channel in group], axis=1).astype(np.float32)
            changes = [change / scale for channel in group if (change := peaks[channel]) is not None]
            self._drawn.append(drawn := np.stack(changes, axis=1).astype(np.float32) if changes else None)
            row = resample(levelled, recording.rate, spec.sample_rate)[:longest]
            added = np.zeros_like(row) if drawn is None else resample(drawn, recording.rate, spec.sample_rate)[:longest]
            # After the peaks, as clipping comes last in a signal path.
            self.heard.append(repaired := np.stack([repairs.without_echoes(mono) for mono in (row + added).T], axis=1))
            if undone is not None:
                late = np.pad(undone[:, group] / scale, ((channels.shape[1] - len(audio), 0), (0, 0)))
                repaired = repaired + resample(late, recording.rate, spec.sample_rate)[:longest]
            self.rows.append(Row(row, repaired, added, segment.number, warm_start))

    def repaired(self) -> np.ndarray:
        """After the repairs alone."""
        return self.finish([Result(row.repaired, None, None) for row in self.rows], 1.0)

    def finish(self, results: Sequence[Result], strength: float, keeps_echoes: bool = False) -> np.ndarray:
        after, rate = self._before.copy(), self.recording.rate
        parts = zip(self._groups, self._scales, self.rows, self._drawn, self.heard, results, strict=True)
        for group, scale, row, drawn, heard, result in parts:
            restored = result.audio[: len(row.audio), : len(group)]
            if keeps_echoes:
                restored = restored + np.float32(strength) * (row.audio + row.drawn - heard)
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

    def without_offset(self, restored: np.ndarray, strength: float) -> np.ndarray:
        """Last, since a baseline that moves would tilt the plateaus of clipping."""
        channels, level = self._before[:, -self._samples :], self.recording.levels.max()
        for before, after in zip(channels, restored.T, strict=True):
            if (offset := find_offset(before, after, level, self.recording.rate)) is not None:
                if (after != offset).any():
                    found = Finding("offset", "hum", self.segment, level_db(offset, after - offset), {"hertz": 0.0})
                    self.repairs.findings.append(found)
                after -= np.float32(strength) * offset
        return restored


def _drawn(repairs: Repairs, mono: np.ndarray) -> np.ndarray | None:
    """At a peak of one, as the samples may be of any size."""
    peak = np.abs(mono).max()
    change = repairs.drawn((mono / peak).astype(np.float32))
    return None if change is None else change * peak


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
