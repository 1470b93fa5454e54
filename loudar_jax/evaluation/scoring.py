"""Score systems' outputs against clean clips."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.samples import fit_length
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.evaluation import metrics
from loudar_jax.evaluation.alignment import Take, align, read_take
from loudar_jax.evaluation.embeddings.embedding import MEL_STATS, Embedding, cached_vector
from loudar_jax.evaluation.intervals import Bounded, draw_counts, estimate
from loudar_jax.evaluation.kad import median_distance, resampled_kad
from loudar_jax.evaluation.pairing import Clip, Pairing

_SHORTEST_SECONDS = 0.05


class Metric(NamedTuple):
    key: str
    label: str
    decimals: int


MEL = Metric("mel_db", "Mel dB ↓", 2)
_SIGNAL_METRICS = {
    MEL: metrics.mel_distance,
    Metric("stft", "STFT ↓", 2): metrics.stft_distance,
    Metric("si_sdr_db", "SI-SDR dB ↑", 1): metrics.si_sdr,
}


def cosine_metric(embedding: str) -> Metric:
    return Metric(f"cosine/{embedding}", f"Cosine {embedding} ↓", 4)


def kad_metric(embedding: str) -> Metric:
    return Metric(f"kad/{embedding}", f"KAD {embedding} ↓", 1)


@dataclass(frozen=True)
class Results:
    """An evaluation's figures. Each mapping is by system, then by metric."""

    clips: list[str]
    per_clip: dict[str, dict[Metric, list[float]]]
    summary: dict[str, dict[Metric, Bounded]]
    difference: dict[str, dict[Metric, Bounded]]  # from the first system, on the same resamples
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
    references: dict[str, dict[str, np.ndarray]]  # of the part of the clean clip that each system has
    vectors: dict[str, dict[str, np.ndarray]]
    figures: dict[str, dict[Metric, float]]
    notes: list[str]


def evaluate(
    pairing: Pairing,
    embeddings: Sequence[Embedding] = (MEL_STATS,),
    seed: int = 0,
    notify: Callable[[str], None] = lambda message: None,
    advance: Callable[[float, float], None] = lambda done, total: None,
    remove_delay: bool = True,
) -> Results:
    """Score every system. A clip with an unreadable or ill-fitting output is left out for all, under `failed`."""
    fingerprints = {embedding.name: embedding.fingerprint for embedding in embeddings}
    if len(fingerprints) < len(embeddings):
        raise UsageError(f"{', '.join(e.name for e in embeddings)}: two embeddings have one name. Give each once.")
    scored, failed = [], []
    for done, clip in enumerate(pairing.clips, 1):
        try:
            scored.append(_score(clip, embeddings, remove_delay))
            for note in scored[-1].notes:
                notify(note)
        except LoudarError as error:
            failed.append(f"{error} ({clip.name} is left out for every system.)")
            notify(failed[-1])
        advance(done, len(pairing.clips))
    if not scored:
        raise LoudarError(f"no clip could be scored. The first: {failed[0]}")
    per_clip = {
        system: {metric: [clip.figures[system][metric] for clip in scored] for metric in figures}
        for system, figures in scored[0].figures.items()
    }
    summary, difference = _summarise(_resample(scored, per_clip, seed))
    names, notes = [clip.name for clip in scored], [note for clip in scored for note in clip.notes]
    return Results(names, per_clip, summary, difference, fingerprints, seed, pairing.unpaired, failed, notes)


def _score(clip: Clip, embeddings: Sequence[Embedding], remove_delay: bool) -> _Scored:
    whole = read_take(clip.clean)
    if whole.seconds < _SHORTEST_SECONDS or not whole.mono().any():
        raise LoudarError(f"{clip.clean}: is silent or under 50 ms, so nothing can be compared with it. Remove it.")
    scored = _Scored(clip.name, _vectors(embeddings, whole), {}, {}, {}, [])
    for system, path in clip.outputs.items():
        clean, output, note = align(whole, read_take(path), remove_delay)
        scored.notes.extend([note] if note else [])
        scored.references[system] = references = scored.clean_vectors if clean is whole else _vectors(embeddings, clean)
        scored.vectors[system] = vectors = _vectors(embeddings, output)
        target = clean.mono()
        actual = fit_length(output.mono(), len(target))
        scored.figures[system] = {metric: measure(target, actual) for metric, measure in _SIGNAL_METRICS.items()} | {
            cosine_metric(name): metrics.cosine_distance(references[name], vector) for name, vector in vectors.items()
        }
    return scored


def _vectors(embeddings: Sequence[Embedding], take: Take) -> dict[str, np.ndarray]:
    path, audio, rate = take
    vectors = {embedding.name: cached_vector(embedding, audio, rate) for embedding in embeddings}
    for name, vector in vectors.items():
        if not np.isfinite(vector).all():
            raise LoudarError(f"{path}: its {name} embedding is not finite. Check the file and the model's weights.")
    return vectors


def _resample(
    scored: list[_Scored], per_clip: Mapping[str, Mapping[Metric, list[float]]], seed: int
) -> dict[str, dict[Metric, np.ndarray]]:
    """Every figure on the clips as they are, and then on each bootstrap draw."""
    counts = draw_counts(len(scored), seed)
    draws = {
        system: {metric: counts @ values / len(scored) for metric, values in figures.items()}
        for system, figures in per_clip.items()
    }
    # Two clips make one pair, which no draw can vary: KAD then has no interval.
    counts = counts if len(scored) > 2 else counts[:1]
    for name in scored[0].clean_vectors:
        whole = np.stack([clip.clean_vectors[name] for clip in scored])
        bandwidth = median_distance(whole) if len(scored) > 1 else None
        for system in draws:
            reference = np.stack([clip.references[system][name] for clip in scored])
            outputs = np.stack([clip.vectors[system][name] for clip in scored])
            draws[system][kad_metric(name)] = (
                np.array([np.nan]) if bandwidth is None else resampled_kad(reference, outputs, counts, bandwidth)
            )
    return draws


def _summarise(draws: dict[str, dict[Metric, np.ndarray]]) -> tuple[dict, dict]:
    first = next(iter(draws.values()))
    summary = {system: {m: estimate(values) for m, values in own.items()} for system, own in draws.items()}
    difference = {system: {m: estimate(own[m] - first[m]) for m in own} for system, own in draws.items()}
    return summary, difference
