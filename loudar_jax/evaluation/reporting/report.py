"""An evaluation's results as tables and files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from loudar_jax.evaluation.columns import ESTOI, Metric
from loudar_jax.evaluation.intervals import RESAMPLES
from loudar_jax.evaluation.reporting.outputs import as_json, write_files
from loudar_jax.evaluation.reporting.tables import Table, as_latex, as_markdown, format_estimate, format_number
from loudar_jax.evaluation.scoring import CODEC_ALONE, Results
from loudar_jax.plain_text import as_csv

FILES = ("results.json", "summary.csv", "summary.tex", "summary.md", "summary.png", "clips.csv", "clips.tex")
_FORMAT = 1
# With fewer clips, even a win on every one of them can be chance at the 5% level.
_FEWEST_TO_MARK = 6


def summary_table(results: Results, metrics: Sequence[Metric] | None = None) -> Table:
    metrics, systems = metrics or results.metrics, list(results.summary)
    marked = len(results.clips) >= _FEWEST_TO_MARK and len(systems) > 1

    def cell(system: str, metric: Metric) -> str:
        text = format_estimate(results.summary[system][metric], metric.decimals, results.spread[system][metric])
        return text + ("" if not marked else " †" if results.difference[system][metric].excludes_zero() else "  ")

    rows = [[system, *(cell(system, metric) for metric in metrics)] for system in systems]
    bold = [
        (systems.index(name), column) for column, metric in enumerate(metrics, 1) for name in _best(results, metric)
    ]
    return Table(["System", *(metric.label for metric in metrics)], rows, _caption(results, metrics), bold=bold)


def _best(results: Results, metric: Metric) -> list[str]:
    """The systems whose figure is the best as it is printed. None, where nothing is worse."""
    values = {
        system: round(value, metric.decimals)
        for system, figures in results.summary.items()
        if (value := figures[metric].value) is not None and not system.startswith(CODEC_ALONE)
    }
    best = (max if metric.higher_is_better else min)(values.values(), default=None)
    return [system for system, value in values.items() if value == best] if len({*values.values()}) > 1 else []


def _caption(results: Results, metrics: Sequence[Metric]) -> str:
    clips, (first, *others) = len(results.clips), results.summary
    parts = [f"{clips} clips, with 95% bootstrap intervals." if clips > 1 else "1 clip."]
    if pooled := [f"{count} of {system}" for system, count in results.runs.items() if count > 1]:
        parts.append(f"± The standard deviation over runs: {', '.join(pooled)}.")
    if others and clips >= _FEWEST_TO_MARK:
        parts.append(f"† The paired difference from {first} excludes zero.")
    elif others:
        parts.append(f"Too few clips to mark a difference with †: that takes {_FEWEST_TO_MARK}.")
    if ESTOI in metrics and (short := results.per_clip[first][ESTOI].count(None)):
        parts.append(f"Clips with too little sound for ESTOI: {short}.")
    if results.notes:
        parts.append(f"Outputs moved or cut to match: {len(results.notes)}.")
    if results.unpaired or results.failed:
        parts.append(f"Left out: {len(results.unpaired)} unpaired, {len(results.failed)} failed.")
    return " ".join(parts)


def as_document(results: Results) -> dict[str, Any]:
    """All the results, as plain values for JSON."""
    systems = {
        system: {
            "summary": {metric.key: figure._asdict() for metric, figure in summary.items()},
            "difference": {metric.key: figure._asdict() for metric, figure in results.difference[system].items()},
            "runs": results.runs[system],
            "spread": {metric.key: spread for metric, spread in results.spread[system].items()},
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
        "table": as_markdown(summary_table(results)),
    }


def write_report(results: Results, folder: Path, overwrite: bool = True) -> None:
    from loudar_jax.evaluation.reporting.plots import plot_results  # matplotlib is slow to import

    table = summary_table(results)
    summary = []
    for system, figures in results.summary.items():
        for metric, figure in figures.items():
            pooling = results.runs[system], results.spread[system][metric]
            summary.append(
                (system, metric.key, len(results.clips), *figure, *results.difference[system][metric], *pooling)
            )
    header = ["system", "metric", "clips", "value", "low", "high", "difference", "difference_low", "difference_high"]
    contents: dict[str, str | bytes] = {
        "results.json": as_json(as_document(results)),
        "summary.csv": as_csv([*header, "runs", "spread"], summary),
        "summary.tex": as_latex(table),
        "summary.md": as_markdown(table),
        "summary.png": plot_results(results),
    }
    write_files(folder, contents | _clip_files(results), overwrite)


def _clip_files(results: Results) -> dict[str, str]:
    metrics = list(next(iter(results.per_clip.values())))
    exact: list[list[str | float | None]] = []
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
