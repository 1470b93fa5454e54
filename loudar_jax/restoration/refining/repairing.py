"""The repairs of one segment that run on the host: its peaks, and then its echoes."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from loudar_jax.audio.resampling import resample
from loudar_jax.codecs.mel import RATE
from loudar_jax.inverses.repairs.echo import Echoes, cancel_echoes
from loudar_jax.inverses.repairs.loops import is_played
from loudar_jax.inverses.repairs.peaks import Peaks, restore_peaks
from loudar_jax.priors.spec import Repair
from loudar_jax.restoration.findings import Finding, level_db
from loudar_jax.restoration.take.recording import Recording
from loudar_jax.restoration.take.segments import Segment

SAME_LAG = 0.01  # the share by which two delays may differ, and be one echo
_sure_lags: WeakKeyDictionary[Recording, list[int]] = WeakKeyDictionary()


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
