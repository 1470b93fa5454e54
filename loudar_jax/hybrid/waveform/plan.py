"""What a restore is to run: a prior's parts, less those for the kinds of effect that are kept."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from loudar_jax.codecs.codec import Codec
from loudar_jax.hybrid.restorers.paper import Restorer
from loudar_jax.hybrid.waveform.segments import Layout, Segment, plan_segments, plan_windows
from loudar_jax.inverses.fitting import Inverse


class Stage(NamedTuple):
    name: str
    inverse: Inverse
    cue: str = ""  # what the listener must hear for it to be tried. A user's own stage has none, and always is


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    rate: int
    level: float  # the RMS that a take's loudest 400 ms are scaled to
    listener: Any  # its weights. With None, everything is tried
    unguided: tuple[Stage, ...]
    guide: Restorer | None  # gives the estimate that the guided stages are fitted under
    guided: tuple[Stage, ...]
    restorer: Restorer | None
    codec: Codec
    frames: int  # of a segment
    layout: Layout
    kept: frozenset[str]
    asked: frozenset[str]  # the kinds to try, whatever the listener hears

    def windows(self, samples: int, rate: int) -> list[Segment]:
        """The whole take if that is short enough or a stage needs it, or else as few equal windows as will do."""
        if not all(stage.inverse.blockwise for stage in self.unguided + self.guided):
            return plan_segments(samples, Layout(samples, 0, 0))
        return plan_windows(samples, rate, self.layout.length / self.rate)
