"""`loudar listen analyse`: from a results file to tables and files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from loudar_jax.evaluation.listening.analysis import Analysis, Comparison, analyse
from loudar_jax.evaluation.listening.ratings import read_ratings
from loudar_jax.evaluation.reporting.outputs import as_json, check_free, write_files
from loudar_jax.evaluation.reporting.tables import Table, as_latex, format_estimate, format_number
from loudar_jax.files import write_text
from loudar_jax.plain_text import as_csv

FILES = ("analysis.json", "medians.csv", "medians.tex", "wilcoxon.csv", "wilcoxon.tex", "ratings.png")
SIGNIFICANCE = 0.05
_FORMAT = 1


def analyse_file(
    path: Path,
    *,
    only: str = "*",
    screen: bool = False,
    folder: Path | None = None,
    json_file: Path | None = None,
    overwrite: bool = False,
    notify: Callable[[str], None] = lambda message: None,
) -> Analysis:
    check_free(folder, FILES, json_file, overwrite)
    analysis = analyse(read_ratings(path, notify), only, screen)
    for listener in analysis.unreliable:
        fate = "left out" if screen else "kept; --screen leaves such listeners out"
        notify(f"{listener}: rated the hidden reference under 90 in over 15% of the trials ({fate}).")
    if folder:
        write_files(folder, _contents(analysis), overwrite)
    if json_file:
        write_text(json_file, as_json(_document(analysis)), overwrite)
    return analysis


def median_table(analysis: Analysis) -> Table:
    rows = [
        [name, str(len(scores)), format_estimate(median, 1), f"{low:.1f} to {high:.1f}"]
        for name, (scores, median, (low, high)) in analysis.conditions.items()
    ]
    caption = f"{_size(analysis)}. The 95% intervals resample listeners."
    return Table(["Condition", "Ratings", "Median", "Quartiles"], rows, caption)


def wilcoxon_table(analysis: Analysis) -> Table:
    rows = [
        [first, second, str(pairs), format_number(difference, 1), *map(_format_p, p_values)]
        for first, second, pairs, difference, *p_values in analysis.comparisons
    ]
    header = ["First", "Second", "Pairs", "Difference", "p", "p Holm", "p listeners"]
    return Table(header, rows, f"Two-sided Wilcoxon signed-rank tests. † p < {SIGNIFICANCE}.", labels=2)


def _format_p(p: float) -> str:
    return ("<0.001" if p < 0.001 else f"{p:.3f}") + (" †" if p < SIGNIFICANCE else "  ")


def _size(analysis: Analysis) -> str:
    return f"Listeners: {analysis.listeners}. Trials: {analysis.trials}"


def _document(analysis: Analysis) -> dict[str, Any]:
    conditions = {
        name: {"ratings": len(scores), "median": median._asdict(), "quartiles": quartiles}
        for name, (scores, median, quartiles) in analysis.conditions.items()
    }
    comparisons = [comparison._asdict() for comparison in analysis.comparisons]
    return {"format": _FORMAT, **vars(analysis), "conditions": conditions, "comparisons": comparisons}


def _contents(analysis: Analysis) -> dict[str, str | bytes]:
    from loudar_jax.evaluation.reporting.plots import plot_ratings  # matplotlib is slow to import

    medians = [(name, len(c.scores), *c.median, *c.quartiles) for name, c in analysis.conditions.items()]
    header = ["condition", "ratings", "median", "low", "high", "lower_quartile", "upper_quartile"]
    return {
        "analysis.json": as_json(_document(analysis)),
        "medians.csv": as_csv(header, medians),
        "medians.tex": as_latex(median_table(analysis)),
        "wilcoxon.csv": as_csv(Comparison._fields, analysis.comparisons),
        "wilcoxon.tex": as_latex(wilcoxon_table(analysis)),
        "ratings.png": plot_ratings({name: c.scores for name, c in analysis.conditions.items()}, _size(analysis)),
    }
