"""`loudar listen analyse`: medians and Wilcoxon signed-rank tests of MUSHRA ratings, as tables and files."""

import fnmatch
import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.intervals import Bounded, draw_counts, estimate
from loudar_jax.evaluation.listening.ratings import REFERENCE, Session, read_ratings
from loudar_jax.evaluation.reporting.outputs import as_json, check_free, write_files
from loudar_jax.evaluation.reporting.tables import Table, as_latex, format_estimate, format_number
from loudar_jax.plain_text import as_csv
from loudar_jax.storage.atomic import write_text

MOST_CONDITIONS = 50
_MOST_TO_ENUMERATE = 13
# ITU-R BS.1534's post-screening: the hidden reference under 90 in more than 15% of the trials.
_REFERENCE_SCORE, _MISSES_ALLOWED = 90, 0.15

FILES = ("analysis.json", "medians.csv", "medians.tex", "wilcoxon.csv", "wilcoxon.tex", "ratings.png")
SIGNIFICANCE = 0.05
_FORMAT = 1


class Condition(NamedTuple):
    scores: list[float]
    median: Bounded  # its interval resamples listeners
    quartiles: tuple[float, float]


class Comparison(NamedTuple):
    first: str
    second: str
    pairs: int  # one listener's two scores in one trial
    median_difference: float
    p: float
    p_holm: float  # corrected for the number of comparisons
    p_listeners: float  # on each listener's mean difference


@dataclass(frozen=True)
class Analysis:
    listeners: int
    trials: int
    conditions: dict[str, Condition]  # the best median first
    comparisons: list[Comparison]
    unreliable: list[str]  # the listeners who fail post-screening
    screened: bool


def analyse(sessions: Mapping[str, Session], only: str = "*", screen: bool = False) -> Analysis:
    """Analyse the trials whose ids match the pattern `only`. Screening looks at all of a listener's trials."""
    unreliable = sorted(listener for listener, session in sessions.items() if _misses_reference(session))
    kept = [session for listener, session in sorted(sessions.items()) if not (screen and listener in unreliable)]
    if not kept:
        raise LoudarError("--screen: every listener fails the screening. Run without it, and check the test's audio.")
    trials = sorted({trial for session in kept for trial, _ in session})
    chosen = {trial for trial in trials if fnmatch.fnmatchcase(trial, only)}
    if not chosen:
        raise LoudarError(f"--only {only}: matches no trial. The first are {', '.join(trials[:5])}.")
    # By condition, then listener, then trial.
    scores: dict[str, dict[int, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    for listener, session in enumerate(kept):
        for (trial, condition), score in sorted(session.items()):
            if trial in chosen:
                scores[condition][listener][trial] = score
    if len(scores) > MOST_CONDITIONS:
        raise LoudarError(f"rating_stimulus has {len(scores)} names, over {MOST_CONDITIONS}. Use one for each system.")
    described = {name: _describe([list(own.values()) for own in scores[name].values()]) for name in sorted(scores)}
    conditions = dict(sorted(described.items(), key=lambda item: -np.median(item[1].scores)))
    listeners = len({listener for own in scores.values() for listener in own})
    comparisons = _compare({name: scores[name] for name in conditions})
    return Analysis(listeners, len(chosen), conditions, comparisons, unreliable, screen)


def _misses_reference(session: Session) -> bool:
    misses = [score < _REFERENCE_SCORE for (_, condition), score in session.items() if condition == REFERENCE]
    return bool(misses) and sum(misses) / len(misses) > _MISSES_ALLOWED


def _describe(by_listener: list[list[float]]) -> Condition:
    scores, sizes = np.concatenate(by_listener), [len(own) for own in by_listener]
    draws = draw_counts(len(by_listener), seed=0).astype(int)
    medians = np.array([np.median(np.repeat(scores, np.repeat(counts, sizes))) for counts in draws])
    low, high = np.percentile(scores, [25, 75])
    return Condition(scores.tolist(), estimate(medians), (float(low), float(high)))


def _compare(scores: Mapping[str, Mapping[int, Mapping[str, float]]]) -> list[Comparison]:
    comparisons = []
    for first, second in itertools.combinations(scores, 2):
        by_listener = [
            [score - theirs[trial] for trial, score in own.items() if trial in theirs]
            for listener, own in scores[first].items()
            if (theirs := scores[second].get(listener))
        ]
        if differences := list(itertools.chain(*by_listener)):
            p, p_listeners = wilcoxon(differences), wilcoxon([float(np.mean(own)) for own in by_listener if own])
            median = float(np.median(differences))
            comparisons.append(Comparison(first, second, len(differences), median, p, p, p_listeners))
    corrected = holm([comparison.p for comparison in comparisons])
    return [comparison._replace(p_holm=p) for comparison, p in zip(comparisons, corrected, strict=True)]


def wilcoxon(differences: Sequence[float]) -> float:
    """The two-sided p value. Zero differences are dropped, as in Wilcoxon's own test."""
    # Rounded, so that equal differences of decimal scores tie.
    rounded = np.round(differences, 9)
    nonzero = rounded[rounded != 0]
    if len(nonzero) > _MOST_TO_ENUMERATE:
        return float(scipy.stats.wilcoxon(nonzero).pvalue)
    # SciPy also tries every pattern of signs at this size, but takes a second over each test.
    ranks = scipy.stats.rankdata(np.abs(nonzero))
    patterns = np.arange(2 ** len(ranks))[:, None] >> np.arange(len(ranks)) & 1
    smaller = min(ranks[nonzero > 0].sum(), ranks[nonzero < 0].sum())
    return min(1.0, 2 * float(np.mean(patterns @ ranks <= smaller)))


def holm(p_values: Sequence[float]) -> list[float]:
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)].tolist()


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
