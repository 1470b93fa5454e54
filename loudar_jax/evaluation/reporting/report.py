"""An evaluation's results as tables and files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from loudar_jax.evaluation.intervals import RESAMPLES
from loudar_jax.evaluation.reporting.outputs import as_json, write_files
from loudar_jax.evaluation.reporting.tables import Table, as_latex, as_markdown, format_estimate, format_number
from loudar_jax.evaluation.scoring import Metric, Results
from loudar_jax.plain_text import as_csv

FILES = ("results.json", "summary.csv", "summary.tex", "summary.md", "summary.png", "clips.csv", "clips.tex")
_FORMAT = 1
# With fewer clips, even a win on every one of them can be chance at the 5% level.
_FEWEST_TO_MARK = 6


def summary_table(results: Results, metrics: Sequence[Metric] | None = None) -> Table:
    metrics = metrics or results.metrics
    marked = len(results.clips) >= _FEWEST_TO_MARK and len(results.summary) > 1

    def cell(system: str, metric: Metric) -> str:
        text = format_estimate(results.summary[system][metric], metric.decimals)
        return text + ("" if not marked else " †" if results.difference[system][metric].excludes_zero() else "  ")

    rows = [[system, *(cell(system, metric) for metric in metrics)] for system in results.summary]
    caption = f"{len(results.clips)} clips, with 95% bootstrap intervals." if len(results.clips) > 1 else "1 clip."
    if marked:
        caption += f" † The paired difference from {rows[0][0]} excludes zero."
    if results.notes:
        caption += f" Outputs moved or cut to match: {len(results.notes)}."
    if results.unpaired or results.failed:
        caption += f" Left out: {len(results.unpaired)} unpaired, {len(results.failed)} failed."
    return Table(["System", *(metric.label for metric in metrics)], rows, caption)


def as_document(results: Results) -> dict[str, Any]:
    """All the results, as plain values for JSON."""
    systems = {
        system: {
            "summary": {metric.key: figure._asdict() for metric, figure in summary.items()},
            "difference": {metric.key: figure._asdict() for metric, figure in results.difference[system].items()},
            "clips": {
                clip: {metric.key: values[index] for metric, values in results.per_clip[system].items()}
                for index, clip in enumerate(results.clips)
            },
        }
        for system, summary in results.summary.items()
    }
    return {
        "format": _FORMAT,
        "clip_count": len(results.clips),
        "bootstrap": {"resamples": RESAMPLES, "confidence": 0.95, "seed": results.seed},
        "embeddings": results.embeddings,
        "unpaired": results.unpaired,
        "failed": results.failed,
        "notes": results.notes,
        "systems": systems,
    }


def write_report(results: Results, folder: Path, overwrite: bool = True) -> None:
    from loudar_jax.evaluation.reporting.plots import plot_results  # matplotlib is slow to import

    table = summary_table(results)
    summary = [
        (system, metric.key, len(results.clips), *figure, *results.difference[system][metric])
        for system, figures in results.summary.items()
        for metric, figure in figures.items()
    ]
    header = ["system", "metric", "clips", "value", "low", "high", "difference", "difference_low", "difference_high"]
    contents: dict[str, str | bytes] = {
        "results.json": as_json(as_document(results)),
        "summary.csv": as_csv(header, summary),
        "summary.tex": as_latex(table),
        "summary.md": as_markdown(table),
        "summary.png": plot_results(results),
    }
    write_files(folder, contents | _clip_files(results), overwrite)


def _clip_files(results: Results) -> dict[str, str]:
    metrics = list(next(iter(results.per_clip.values())))
    exact: list[list[str | float]] = []
    rounded = []
    for system, figures in results.per_clip.items():
        for index, clip in enumerate(results.clips):
            exact.append([system, clip, *(figures[metric][index] for metric in metrics)])
            rounded.append([system, clip, *(format_number(figures[m][index], m.decimals) for m in metrics)])
    table = Table(["System", "Clip", *(metric.label for metric in metrics)], rounded, "Every clip.", labels=2)
    return {
        "clips.csv": as_csv(["system", "clip", *(metric.key for metric in metrics)], exact),
        "clips.tex": as_latex(table, "longtable"),
    }
