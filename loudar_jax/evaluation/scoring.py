"""Score systems' outputs against clean clips."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.samples import fit_length
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.evaluation import metrics
from loudar_jax.evaluation.alignment import Take, align, read_take
from loudar_jax.evaluation.columns import OF_SIGNALS, Metric, cosine_metric, kad_metric
from loudar_jax.evaluation.embeddings.embedding import Embedding, cached_vector
from loudar_jax.evaluation.intervals import Bounded, draw_counts, estimate, resampled_mean
from loudar_jax.evaluation.kad import median_distance, resampled_kad
from loudar_jax.evaluation.pairing import Clip, Pairing

CODEC_ALONE = "Codec alone"  # a row whose name starts so was given the clean clip, and does not compete
_SHORTEST_SECONDS = 0.05

Figures = dict[Metric, np.ndarray]
Oracle = Callable[[np.ndarray, np.ndarray, int], np.ndarray]  # (clean, distorted, rate) ↦ mono


@dataclass(frozen=True)
class Results:
    """An evaluation's figures. Each mapping is by system, then by metric."""

    clips: list[str]
    per_clip: dict[str, dict[Metric, list[float | None]]]  # None where a clip has no such figure
    summary: dict[str, dict[Metric, Bounded]]
    difference: dict[str, dict[Metric, Bounded]]  # from the first system, on the same resamples
    runs: dict[str, int]
    spread: dict[str, dict[Metric, float | None]]  # the standard deviation of the summary over a system's runs
    embeddings: dict[str, str]  # name: fingerprint
    seed: int
    unpaired: list[str]
    failed: list[str]
    notes: list[str]  # one for each output that was moved or cut

    @property
    def metrics(self) -> list[Metric]:
        return list(next(iter(self.summary.values())))


class _Scored(NamedTuple):
    name: str
    clean_vectors: dict[str, np.ndarray]
    references: dict[str, dict[str, np.ndarray]]  # of the part of the clean clip that each run has
    vectors: dict[str, dict[str, np.ndarray]]
    figures: dict[str, dict[Metric, float]]
    notes: list[str]


def evaluate(
    pairing: Pairing,
    columns: Sequence[Metric],
    embeddings: Sequence[Embedding] = (),
    seed: int = 0,
    notify: Callable[[str], None] = lambda message: None,
    advance: Callable[[float, float], None] = lambda done, total: None,
    *,
    remove_delay: bool = True,
    runs: Mapping[str, Sequence[str]] | None = None,
    codec_alone: Oracle | None = None,
) -> Results:
    """Score every system. A clip with an unreadable or ill-fitting output is left out for all, under `failed`.

    `runs` pools the pairing's folders into systems. `codec_alone` adds a row, with the first folder as its input.
    """
    fingerprints = {embedding.name: embedding.fingerprint for embedding in embeddings}
    if len(fingerprints) < len(embeddings):
        raise UsageError(f"{', '.join(e.name for e in embeddings)}: two embeddings have one name. Give each once.")
    runs = dict(runs or {name: [name] for name in pairing.clips[0].outputs})
    if codec_alone and CODEC_ALONE in runs:
        raise UsageError(f"{CODEC_ALONE}: is the name of the row that --codec-alone adds. Rename your system.")
    runs |= {CODEC_ALONE: [CODEC_ALONE]} if codec_alone else {}
    scored, failed = [], []
    for done, clip in enumerate(pairing.clips, 1):
        try:
            scored.append(_score(clip, columns, embeddings, remove_delay, codec_alone))
            for note in scored[-1].notes:
                notify(note)
        except LoudarError as error:
            failed.append(f"{error} ({clip.name} is left out for every system.)")
            notify(failed[-1])
        advance(done, len(pairing.clips))
    if not scored:
        raise LoudarError(f"no clip could be scored. The first: {failed[0]}")

    of_runs = _resample(scored, columns, seed)
    draws = {
        system: _pooled([of_runs[run] for run in own], (seed, number))
        for number, (system, own) in enumerate(runs.items(), 1)
    }
    first = next(iter(draws.values()))
    return Results(
        clips=[clip.name for clip in scored],
        per_clip={system: _per_clip(scored, own) for system, own in runs.items()},
        summary={system: {m: estimate(own[m]) for m in columns} for system, own in draws.items()},
        difference={system: {m: estimate(own[m] - first[m]) for m in columns} for system, own in draws.items()},
        runs={system: len(own) for system, own in runs.items()},
        spread={
            system: {m: _spread([of_runs[run][m][0] for run in own]) for m in columns} for system, own in runs.items()
        },
        embeddings=fingerprints,
        seed=seed,
        unpaired=pairing.unpaired,
        failed=failed,
        notes=[note for clip in scored for note in clip.notes],
    )


def _score(
    clip: Clip, columns: Sequence[Metric], embeddings: Sequence[Embedding], remove_delay: bool, oracle: Oracle | None
) -> _Scored:
    whole = read_take(clip.clean)
    if whole.seconds < _SHORTEST_SECONDS or not whole.mono().any():
        raise LoudarError(f"{clip.clean}: is silent or under 50 ms, so nothing can be compared with it. Remove it.")
    scored = _Scored(clip.name, _vectors(embeddings, whole), {}, {}, {}, [])
    pairs = {run: align(whole, read_take(path), remove_delay) for run, path in clip.outputs.items()}
    if oracle:
        distorted = next(iter(pairs.values()))
        decoded = oracle(distorted.clean.mono(), distorted.output.mono(), metrics.RATE)
        pairs[CODEC_ALONE] = distorted._replace(output=Take(clip.clean, decoded[:, None], metrics.RATE), note="")
    for run, (clean, output, note) in pairs.items():
        scored.notes.extend([note] if note else [])
        scored.references[run] = references = scored.clean_vectors if clean is whole else _vectors(embeddings, clean)
        scored.vectors[run] = vectors = _vectors(embeddings, output)
        target = clean.mono()
        actual = fit_length(output.mono(), len(target))
        figures = {metric: measure(target, actual) for metric, measure in OF_SIGNALS.items() if metric in columns}
        figures |= {cosine_metric(name): metrics.cosine_distance(references[name], vectors[name]) for name in vectors}
        scored.figures[run] = {metric: figures[metric] for metric in columns if metric in figures}
    return scored


def _vectors(embeddings: Sequence[Embedding], take: Take) -> dict[str, np.ndarray]:
    path, audio, rate = take
    vectors = {embedding.name: cached_vector(embedding, audio, rate) for embedding in embeddings}
    for name, vector in vectors.items():
        if not np.isfinite(vector).all():
            raise LoudarError(f"{path}: its {name} embedding is not finite. Check the file and the model's weights.")
    return vectors


def _per_clip(scored: list[_Scored], runs: Sequence[str]) -> dict[Metric, list[float | None]]:
    return {
        metric: [_finite(np.mean([clip.figures[run][metric] for run in runs])) for clip in scored]
        for metric in scored[0].figures[runs[0]]
    }


def _spread(values: Sequence[float]) -> float | None:
    return _finite(np.std(values, ddof=1)) if len(values) > 1 else None


def _finite(value: np.floating) -> float | None:
    return float(value) if np.isfinite(value) else None


def _resample(scored: list[_Scored], columns: Sequence[Metric], seed: int) -> dict[str, Figures]:
    """Every figure of each run, on the clips as they are, and then on each bootstrap draw."""
    counts = draw_counts(len(scored), seed)
    draws = {
        run: {metric: resampled_mean(counts, [clip.figures[run][metric] for clip in scored]) for metric in figures}
        for run, figures in scored[0].figures.items()
    }
    # Two clips make one pair, which no draw can vary: KAD then has no interval.
    counts = counts if len(scored) > 2 else counts[:1]
    for name in (name for name in scored[0].clean_vectors if kad_metric(name) in columns):
        whole = np.stack([clip.clean_vectors[name] for clip in scored])
        bandwidth = median_distance(whole) if len(scored) > 1 else None
        for run in draws:
            reference = np.stack([clip.references[run][name] for clip in scored])
            outputs = np.stack([clip.vectors[run][name] for clip in scored])
            draws[run][kad_metric(name)] = (
                np.array([np.nan]) if bandwidth is None else resampled_kad(reference, outputs, counts, bandwidth)
            )
    return draws


def _pooled(runs: Sequence[Figures], seed: Sequence[int]) -> Figures:
    """The mean over runs. Each draw resamples them too, so that an interval covers the luck of the seeds."""
    if len(runs) == 1:
        return runs[0]
    shares = draw_counts(len(runs), seed).T / len(runs)
    stacked = {metric: np.stack([run[metric] for run in runs]) for metric in runs[0]}
    return {metric: np.sum(values * shares[:, : values.shape[1]], axis=0) for metric, values in stacked.items()}
