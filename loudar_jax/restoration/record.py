"""What a take's windows have shown, gathered for the findings and the report."""

from dataclasses import dataclass, field

import numpy as np

from loudar_jax.hybrid.listener import EFFECTS
from loudar_jax.hybrid.waveform.calls import Steps
from loudar_jax.hybrid.waveform.plan import Plan, Stage
from loudar_jax.hybrid.waveform.refining import SegmentFit
from loudar_jax.hybrid.waveform.segments import Segment
from loudar_jax.hybrid.waveform.undoing import Verdict
from loudar_jax.hybrid.waveform.window import Restored
from loudar_jax.restoration.findings import Finding, Found, level_db, merged
from loudar_jax.restoration.measuring import Sums, added, findings_of, measure
from loudar_jax.restoration.recording import Recording

AUDIBLE_DB = -40.0  # a change of the prior's that is over this is always named
_OF_THE_PRIOR = ("reverb", "distortion", "noise", "dynamics", "tone")


@dataclass
class Record:
    findings: list[Finding] = field(default_factory=list)  # the stages'
    fits: list[SegmentFit] = field(default_factory=list)
    curves: dict[Segment, dict[str, np.ndarray]] = field(default_factory=dict)  # of distortion, by window
    loop_ms: float | None = None  # the period of a repeat that was kept
    sums: Sums | None = None  # of what the guided stages and the prior changed
    powers: np.ndarray = field(default_factory=lambda: np.zeros(2))  # of the prior's change, and of its result
    margins: np.ndarray = field(default_factory=lambda: np.full(len(EFFECTS), -np.inf))  # the listener's

    def add(self, restored: Restored, window: Segment, rate: int, plan: Plan, measures: bool) -> Steps[None]:
        passage = restored.passage
        for stage, verdict in passage.verdicts:
            self._add_verdict(stage, verdict, window)
        if restored.offset.any() and restored.audio.any():
            level = level_db(restored.offset, restored.audio)
            self.findings.append(Finding("offset", "hum", window, level, {"hertz": 0.0}))
        for fit in passage.fits:
            places = (window.start + round(x * rate / plan.rate) for x in fit.segment[1:4])
            self.fits.append(fit._replace(segment=Segment(fit.segment.number, *places, 0)))  # type: ignore[call-arg]
        if measures:
            self.margins = np.maximum(self.margins, passage.repair.hearing.margins.max(axis=0))
            self.powers += [np.vdot(x, x) for x in (passage.refined - passage.undone, passage.refined)]
            skipped = (window.keep_from - window.start) * plan.rate // rate
            self.sums = added(self.sums, (yield from measure(restored.repaired, passage.refined, plan.rate, skipped)))

    def _add_verdict(self, stage: Stage, verdict: Verdict, window: Segment) -> None:
        name, figures = stage.name, dict(verdict.figures)
        if stage.cue == "echo" and figures.pop("is_played"):
            self.loop_ms = self.loop_ms or float(figures["delay_ms"])
        if not verdict.evidence > 0:
            return
        if stage.cue == "peaks":
            name, self.curves[window] = "saturation" if figures.pop("is_bent") else "clipping", figures
        scalars = {figure: float(value) for figure, value in figures.items() if np.ndim(value) == 0}
        self.findings.append(Finding(name, stage.inverse.kind, window, float(verdict.level_db), scalars))

    def found(self, recording: Recording, plan: Plan) -> Found:
        take, findings, measured = Segment(0, 0, recording.samples, 0, 0), self.findings, []
        if self.sums:  # The reverb's figures are measured, since its stages have none.
            findings = [each for each in findings if each.name not in ("reverb", "ambience")]
            measured = findings_of(self.sums, take, len(findings) < len(self.findings), recording.rate)
        findings = [each for each in findings + measured if each.kind not in plan.kept]
        change, result = self.powers + 1e-30
        level = float(10 * np.log10(change / result))
        if self.powers[0] and level > AUDIBLE_DB and not any(each in findings for each in measured):
            # No model explains what the prior took off, so it goes by the name that the listener gave it.
            kinds = [kind for kind in _OF_THE_PRIOR if kind not in plan.kept]
            kind = max(kinds, key=lambda each: self.margins[EFFECTS.index(each)], default="")
            is_named = len(kinds) == 1 or (kind and plan.listener and self.margins[EFFECTS.index(kind)] > 0)
            if not (is_named and any(each.kind == kind for each in findings)):
                findings.append(
                    Finding(kind, kind, take, level, {}) if is_named else Finding("other", "", take, level, {})
                )
        return merged(findings, recording.samples)
