"""One segment on its way to the engine and back: channels, DC, the repairs of its peaks and echoes, level and rate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from loudar_jax.audio.samples import first_duplicates, fit_length, resample
from loudar_jax.codecs.mel import RATE
from loudar_jax.errors import LoudarError
from loudar_jax.inverses.repairs.echo import Echoes, cancel_echoes, is_played
from loudar_jax.inverses.repairs.peaks import Peaks, restore_peaks
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.spec import Repair
from loudar_jax.restoration.findings import Finding, level_db
from loudar_jax.restoration.refining.engine import Result, Row
from loudar_jax.restoration.take.offset import find_offset
from loudar_jax.restoration.take.pauses import no_louder
from loudar_jax.restoration.take.recording import Recording
from loudar_jax.restoration.take.segments import Segment

SAME_LAG = 0.01  # the share by which two delays may differ, and be one echo
_sure_lags: WeakKeyDictionary[Recording, list[int]] = WeakKeyDictionary()

_STILL_SECONDS = 0.01


@dataclass
class Repairs:
    """Runs the wanted repairs on one segment, and collects their findings."""

    recording: Recording
    segment: Segment
    wanted: Repair
    cancels_loops: bool = False
    findings: list[Finding] = field(default_factory=list)
    peaks: list[Peaks] = field(default_factory=list)  # without their audio
    loop_ms: float | None = None  # the period of a repeat that was kept

    def peak_fill(self, mono: np.ndarray) -> np.ndarray | None:
        """What the repair of the peaks adds, at the recording's own rate; None if nothing."""
        if not (self.wanted.clipping or self.wanted.curve):
            return None
        peaks = restore_peaks(mono, self.recording.rate, self.wanted.clipping, self.wanted.curve, self.wanted.knots)
        if not peaks.curve:
            return None
        name, figures = "saturation" if peaks.curve.evidence else "clipping", {"clipped_share": peaks.declipped}
        self.findings.append(Finding(name, "distortion", self.segment, level_db(peaks.audio - mono, mono), figures))
        self.peaks.append(peaks._replace(audio=np.zeros(0)))
        return peaks.audio - mono

    def without_echoes(self, mono: np.ndarray) -> np.ndarray:
        if not self.wanted.echoes or not (lags := _lags(echoes := cancel_echoes(mono))):
            return mono
        delay_ms = 1000 * lags[0] / RATE
        if not self.cancels_loops and is_played(mono, echoes.dry, lags) and not self._is_an_echo_elsewhere(lags[0]):
            self.loop_ms = delay_ms
            return mono
        level = level_db(mono - echoes.dry, echoes.dry)
        self.findings.append(Finding("echo", "echo", self.segment, level, {"delay_ms": delay_ms}))
        return echoes.dry

    def _is_an_echo_elsewhere(self, lag: int) -> bool:
        """Whether the loudest passages have an echo at this lag. A take's last word alone can look like a loop."""
        take = self.recording
        if self.segment.stop - self.segment.start == take.samples:
            return False
        if take not in _sure_lags:
            passages = [resample(each - each.mean(), take.rate, RATE) for each in take.passages]
            found = [(mono, each.dry, _lags(each)) for mono in passages if (each := cancel_echoes(mono)).lags]
            _sure_lags[take] = [sure for each in found if not is_played(*each) for sure in each[2]]
        return any(abs(sure - lag) < SAME_LAG * lag for sure in _sure_lags[take])


def _lags(echoes: Echoes) -> list[int]:
    return sorted(round(float(np.median(lag))) for lag in echoes.lags)


class Group(NamedTuple):
    """Channels that share a row of the batch, and so get the same gains."""

    channels: list[int]
    scale: float  # from the prior's level to the recording's
    row: Row
    declipped: np.ndarray | None  # what the repair of the peaks added, at the recording's rate
    heard: np.ndarray  # the row before the guided inverses


@dataclass(frozen=True, eq=False)
class Piece:
    """A prepared segment. Its `rows` go to the engine, and `finish` turns their results into audio."""

    repairs: Repairs
    prior: Prior
    before: np.ndarray  # (channels, samples), with any lead-in
    samples: int  # without it
    offsets: np.ndarray
    sources: dict[int, int]  # for each channel that is not silent, the first that is the same
    groups: list[Group]

    @property
    def recording(self) -> Recording:
        return self.repairs.recording

    @property
    def segment(self) -> Segment:
        return self.repairs.segment

    @property
    def rows(self) -> list[Row]:
        return [group.row for group in self.groups]

    def repaired(self) -> np.ndarray:
        """The segment after the waveform repairs, without the prior's change."""
        return self.finish([Result(row.repaired, None, None) for row in self.rows], 1.0)

    def finish(self, results: Sequence[Result], strength: float, keeps_echoes: bool = False) -> np.ndarray:
        after, rate = self.before.copy(), self.recording.rate
        filtered = self.prior.codec.keeps_phase
        for (group, scale, row, peak_fill, heard), result in zip(self.groups, results, strict=True):
            restored = result.audio[: len(row.audio), : len(group)]
            if keeps_echoes:
                restored = restored + np.float32(strength) * (row.audio + row.peak_fill - heard)
            if not np.isfinite(restored).all():
                cause = f"the fit diverged near {self.segment.start / rate:.0f} s"
                raise LoudarError(f"{self.recording.name}: {cause}. Try the prior's own settings, or another seed.")
            # Only the change is resampled, so that what the prior's rate cannot hold comes through untouched.
            signal = restored - row.audio - strength * row.peak_fill if filtered else restored
            signal = fit_length(resample(signal, self.prior.sample_rate, rate), after.shape[1])
            signal = (signal if peak_fill is None else signal + strength * peak_fill) * np.float32(scale)
            for channel, change in zip(group, signal.T, strict=True):
                if not filtered:
                    change = change + self.offsets[channel] - self.before[channel]
                after[channel] += change * _sounding(self.before[channel], rate)
        for channel, source in self.sources.items():
            after[channel] = after[source]
        kept = slice(-self.samples, None)
        return no_louder(self.recording, self.before.T[kept], after.T[kept]) if self.rows else after.T[kept]

    def without_offset(self, restored: np.ndarray, strength: float) -> np.ndarray:
        """Remove DC from the result. It goes last, since a moving baseline would tilt the plateaus of clipping."""
        channels, level = self.before[:, -self.samples :], self.recording.levels.max()
        for before, after in zip(channels, restored.T, strict=True):
            if (offset := find_offset(before, after, level, self.recording.rate)) is not None:
                if (after != offset).any():
                    found = Finding("offset", "hum", self.segment, level_db(offset, after - offset), {"hertz": 0.0})
                    self.repairs.findings.append(found)
                after -= np.float32(strength) * offset
        return restored


def make_piece(
    repairs: Repairs,
    audio: np.ndarray,
    prior: Prior,
    operator_params: Any = None,
    lead: np.ndarray | None = None,  # for the prior to hear first
    undone: np.ndarray | None = None,  # what the inverses that follow the repairs add to `audio`
) -> Piece:
    """Remove DC, repair the peaks and echoes, and bring the audio to the prior's level and rate."""
    recording, longest = repairs.recording, prior.codec.samples_for(prior.typed.segment.frames)
    channels = np.ascontiguousarray(audio.T if lead is None else np.concatenate([lead + audio.mean(axis=0), audio]).T)
    sources, offsets = first_duplicates(channels), channels.mean(axis=1, dtype=np.float64)
    centred = {channel: channels[channel] - offsets[channel] for channel in sorted(set(sources.values()))}
    peaks = {channel: _peak_fill(repairs, mono) for channel, mono in centred.items()}

    def at_prior_rate(x: np.ndarray) -> np.ndarray:
        return resample(x, recording.rate, prior.sample_rate)[:longest]

    def prepare(group: list[int]) -> Group:
        # A signal that is flat within every hop, such as a lone step, has no level of its own.
        scale = float(recording.levels[group].max() or np.ptp(channels[group])) / 10 ** (prior.level_db / 20)
        row = at_prior_rate(np.stack([centred[channel] / scale for channel in group], axis=1).astype(np.float32))
        changes = [change / scale for channel in group if (change := peaks[channel]) is not None]
        peak_fill = np.stack(changes, axis=1).astype(np.float32) if changes else None
        added = np.zeros_like(row) if peak_fill is None else at_prior_rate(peak_fill)
        # After the peaks, as clipping comes last in a signal path.
        heard = repaired = np.stack([repairs.without_echoes(mono) for mono in (row + added).T], axis=1)
        if undone is not None:
            lead_in = (channels.shape[1] - len(audio), 0)
            repaired = heard + at_prior_rate(np.pad(undone[:, group] / scale, (lead_in, (0, 0))))
        return Group(group, scale, Row(row, repaired, added, repairs.segment.number, operator_params), peak_fill, heard)

    if prior.codec.keeps_phase:  # Distorted and clean channels stay apart, as the gains of one would harm the other.
        groups = [[each for each in peaks if (peaks[each] is None) == clean] for clean in (True, False)]
    else:
        groups = [[channel] for channel in peaks]
    # A long silence may queue behind a batch that is still filling, so it must take no memory.
    before = channels if sources else np.broadcast_to(channels[:, :1].copy(), channels.shape)
    return Piece(repairs, prior, before, len(audio), offsets, sources, [prepare(group) for group in groups if group])


def _peak_fill(repairs: Repairs, mono: np.ndarray) -> np.ndarray | None:
    """What declipping adds to one channel. It is worked out at a peak of one, as samples may be of any size."""
    peak = np.abs(mono).max()
    change = repairs.peak_fill((mono / peak).astype(np.float32))
    return None if change is None else change * peak


def _sounding(signal: np.ndarray, rate: int) -> np.ndarray | float:
    """A gain that is 1, but falls to 0 inside digital silence, which must stay as it is."""
    starts = np.arange(0, len(signal), round(_STILL_SECONDS * rate))
    moving = np.minimum.reduceat(signal, starts) < np.maximum.reduceat(signal, starts)
    if moving.all():
        return 1.0
    at_edges = np.append(moving, False) | np.insert(moving, 0, False)
    return np.interp(np.arange(len(signal)), np.append(starts, len(signal)), at_edges)
