"""Pictures of results, as PNG bytes."""

import io
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from loudar_jax.evaluation.scoring import Results
from loudar_jax.plain_text import printable

_INK, _FAINT = "#14507a", "#9cbdd6"
_PANELS_PER_ROW = 3


def plot_results(results: Results) -> bytes:
    """A panel for each metric: every clip as a dot, and the summary with its interval."""
    systems, rows = list(results.summary), math.ceil(len(results.metrics) / _PANELS_PER_ROW)
    figure = Figure(figsize=(11, rows * (1 + 0.4 * len(systems))), layout="constrained")
    panels = list(figure.subplots(rows, _PANELS_PER_ROW, sharey=True, squeeze=False).flat)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(results.clips))
    for panel, metric in zip(panels, results.metrics, strict=False):
        for row, system in enumerate(systems):
            if values := results.per_clip[system].get(metric):
                panel.scatter(np.array(values, float), row + jitter, s=9, color=_FAINT, linewidths=0)
            value, low, high = np.array(results.summary[system][metric], float)
            panel.plot([low, high], [row, row], color=_INK, linewidth=2)
            panel.plot(value, row, "o", color=_INK)
        panel.set_title(printable(metric.label), fontsize=10, parse_math=False)
        _name_rows(panel, systems)
    for unused in panels[len(results.metrics) :]:
        unused.set_visible(False)
    figure.supxlabel(f"Dots: {len(results.clips)} clips. Bars: 95% bootstrap intervals.", fontsize=9)
    return _png(figure)


def plot_ratings(scores: Mapping[str, Sequence[float]], caption: str) -> bytes:
    """A box for each condition: quartiles, the median, and whiskers within 1.5 times the box."""
    figure = Figure(figsize=(8, 1.4 + 0.5 * len(scores)), layout="constrained")
    panel = figure.subplots()
    panel.boxplot(
        list(scores.values()),
        positions=range(len(scores)),
        orientation="horizontal",
        widths=0.6,
        patch_artist=True,
        boxprops={"facecolor": _FAINT},
        medianprops={"color": _INK, "linewidth": 2.5},
        flierprops={"markersize": 3},
    )
    panel.set(xlim=(-2, 102), xlabel="MUSHRA score")
    panel.set_title(printable(caption), fontsize=10, parse_math=False)
    _name_rows(panel, list(scores))
    return _png(figure)


def _name_rows(panel: Axes, names: Sequence[str]) -> None:
    labels = [textwrap.fill(printable(name), 28, max_lines=2, placeholder="…") for name in names]
    panel.set_yticks(range(len(names)), labels, parse_math=False)
    panel.set_ylim(len(names) - 0.5, -0.5)
    panel.grid(axis="x", alpha=0.3)
    panel.set_axisbelow(True)
    panel.spines[["top", "right"]].set_visible(False)


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a name in a script that the font lacks
        figure.savefig(picture, format="png", dpi=150)
    return picture.getvalue()
