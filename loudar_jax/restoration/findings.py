"""What was found in a take: as each stage reports it, merged for JSON, and in words."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.hybrid.waveform.segments import Segment

Found = list[dict[str, Any]]  # each has a kind, a name, level_db and its own figures

# The built-in figures: their digits, and their words.
FIGURES = {
    "level_db": (1, "{:z.0f} dB"),
    "decay_s": (2, "decay {:.1f} s"),
    "delay_ms": (2, "{:.1f} ms"),
    "rate_hz": (2, "rate {:.2g} Hz"),
    "depth_db": (1, "depth {:.0f} dB"),
    "change_db": (1, "changed by {:+.0f} dB"),
    "hertz": (1, "at {:.0f} Hz"),
    "clipped_share": (4, "{:.2%} of samples"),
    "count": (0, "{:.0f} mended"),
}


class Finding(NamedTuple):
    """A stage that acted, on one stretch of a take and on one or more of its channels."""

    name: str
    kind: str
    window: Segment
    level_db: float  # of what it took away, against what it left
    figures: dict[str, float]


def level_db(removed: np.ndarray, left: np.ndarray) -> float:
    removed_power, left_power = (np.sum(np.square(x, dtype=np.float64)) + 1e-30 for x in (removed, left))
    return float(10 * np.log10(removed_power / left_power))


def merged(findings: Iterable[Finding], samples: int) -> Found:
    """One entry for each stage, in the order of the kinds."""
    by_stage: dict[tuple[str, str], list[Finding]] = defaultdict(list)
    for finding in findings:
        by_stage[finding.kind or "other", finding.name].append(finding)
    order = [*EFFECT_KINDS, *(kind for kind, _ in by_stage)]
    stages = sorted(by_stage.items(), key=lambda stage: order.index(stage[0][0]))
    return [{"kind": kind, "name": name, **_figures(each, samples)} for (kind, name), each in stages]


def _figures(findings: Sequence[Finding], samples: int) -> dict[str, float]:
    values: dict[str, dict[Segment, list[float]]] = defaultdict(lambda: defaultdict(list))
    for finding in findings:
        for name, value in {"level_db": finding.level_db, **finding.figures}.items():
            if np.isfinite(value):
                values[name][finding.window].append(value)

    def over_the_take(name: str, windows: Mapping[Segment, list[float]]) -> float:
        if name == "count":
            return round(sum(map(max, windows.values())))
        if name == "clipped_share":
            return sum(max(each) * (w.stop - w.fade_out - w.keep_from) for w, each in windows.items()) / samples
        return statistics.median_low(value for each in windows.values() for value in each)

    figures = {name: round(over_the_take(name, each), FIGURES.get(name, (6,))[0]) for name, each in values.items()}
    return {name: value + 0 for name, value in figures.items() if value or name != "clipped_share"}  # no −0.0


def figures_in_words(entry: Mapping[str, Any]) -> str:
    figures = {name: value for name, value in entry.items() if name not in ("kind", "name")}
    return ", ".join(
        FIGURES[name][1].format(x) if name in FIGURES else f"{name} {x:.3g}" for name, x in figures.items()
    )


def in_words(found: Found) -> str:
    return "; ".join(f"{entry['name']} ({figures_in_words(entry)})" for entry in found) or "nothing"
