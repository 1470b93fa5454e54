"""`loudar evaluate`: from folders to results on disk."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from loudar_jax.errors import UsageError
from loudar_jax.evaluation.columns import OF_EMBEDDINGS, columns_for, metric_names
from loudar_jax.evaluation.embeddings.embedding import MEL_STATS, Embedding
from loudar_jax.evaluation.embeddings.loading import load_embedding
from loudar_jax.evaluation.pairing import name_runs, pair_runs
from loudar_jax.evaluation.reporting import report
from loudar_jax.evaluation.reporting.outputs import as_json, check_free
from loudar_jax.evaluation.scoring import Oracle, Results, evaluate
from loudar_jax.storage.atomic import write_text

if TYPE_CHECKING:
    from loudar_jax.priors.prior import Prior

Folder = str | os.PathLike[str]


def evaluate_folders(
    clean: Folder,
    systems: Mapping[str, Folder | Sequence[Folder]],
    embeddings: Sequence[str | Embedding] = (),
    seed: int = 0,
    *,
    metrics: str | Sequence[str] = (),
    codec_alone: "str | os.PathLike[str] | Prior | None" = None,
    remove_delay: bool = True,
) -> dict[str, Any]:
    """What `loudar evaluate --json` writes, and under "table" its summary in Markdown.

    `systems` maps each name to a folder, or to a list of folders with one seed each. An embedding is a name or your
    own. `codec_alone` is a prior, whose codec gets a row. Outputs that were moved into time or cut are named under
    "notes", and clips left out under "unpaired" and "failed".
    """
    runs = {
        name: [Path(own)] if isinstance(own, str | os.PathLike) else [Path(folder) for folder in own]
        for name, own in systems.items()
    }
    return report.as_document(_compare(Path(clean), runs, embeddings, metrics, codec_alone, seed, remove_delay))


def compare_folders(
    clean: Path,
    systems: Sequence[str],
    embeddings: Sequence[str] = (),
    *,
    metrics: Sequence[str] = (),
    codec_alone: str | None = None,
    folder: Path | None = None,
    json_file: Path | None = None,
    seed: int = 0,
    remove_delay: bool = True,
    overwrite: bool = False,
    notify: Callable[[str], None] = lambda message: None,
    advance: Callable[[float, float], None] = lambda done, total: None,
) -> Results:
    check_free(folder, report.FILES, json_file, overwrite)
    once = list(dict.fromkeys(embeddings))
    results = _compare(clean, name_runs(systems), once, metrics, codec_alone, seed, remove_delay, notify, advance)
    if folder:
        report.write_report(results, folder, overwrite)
    if json_file:
        write_text(json_file, as_json(report.as_document(results)), overwrite)
    return results


def _compare(
    clean: Path,
    systems: Mapping[str, Sequence[Path]],
    embeddings: Sequence[str | Embedding],
    metrics: str | Sequence[str],
    prior: "Folder | Prior | None",
    seed: int,
    remove_delay: bool,
    notify: Callable[[str], None] | None = None,
    advance: Callable[[float, float], None] = lambda done, total: None,
) -> Results:
    names, tell = metric_names(metrics), notify or (lambda message: None)
    if OF_EMBEDDINGS.keys() & names:
        embeddings = embeddings or [MEL_STATS]
    elif embeddings:
        raise UsageError("metrics: none of these uses an embedding. Add cosine or kad, or leave the embedding out.")
    pairing, runs = pair_runs(clean, systems)
    for line in pairing.unpaired:
        tell(line)
    loaded = [load_embedding(each, notify or warnings.warn) if isinstance(each, str) else each for each in embeddings]
    columns, oracle = (
        columns_for(names, [each.name for each in loaded]),
        None if prior is None else _oracle(prior, seed),
    )
    return evaluate(
        pairing, columns, loaded, seed, tell, advance, remove_delay=remove_delay, runs=runs, codec_alone=oracle
    )


def _oracle(prior: "Folder | Prior", seed: int) -> Oracle:
    # These import JAX, which no other row needs.
    from loudar_jax.evaluation.baselines.codec_alone import codec_alone
    from loudar_jax.priors.loading import load_prior

    return partial(codec_alone, load_prior(prior) if isinstance(prior, str | os.PathLike) else prior, seed=seed)
