"""`loudar evaluate`: from folders to results on disk."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from loudar_jax.evaluation.embeddings.embedding import MEL_STATS, Embedding
from loudar_jax.evaluation.embeddings.loading import load_embedding
from loudar_jax.evaluation.pairing import name_systems, pair_folders
from loudar_jax.evaluation.reporting import report
from loudar_jax.evaluation.reporting.outputs import as_json, check_free
from loudar_jax.evaluation.scoring import Results, evaluate
from loudar_jax.files import write_text


def evaluate_folders(
    clean: str | os.PathLike[str],
    systems: Mapping[str, str | os.PathLike[str]],
    embeddings: Sequence[str | Embedding] = (),
    seed: int = 0,
    *,
    remove_delay: bool = True,
) -> dict[str, Any]:
    """What `loudar evaluate --json` writes. `systems` maps names to folders; an embedding is a name or your own.

    Outputs that were moved into time or cut are named under "notes", and clips left out under "unpaired" and "failed".
    """
    pairing = pair_folders(Path(clean), {name: Path(folder) for name, folder in systems.items()})
    loaded = [load_embedding(each, warnings.warn) if isinstance(each, str) else each for each in embeddings]
    return report.as_document(evaluate(pairing, loaded or [MEL_STATS], seed, remove_delay=remove_delay))


def compare_folders(
    clean: Path,
    systems: Sequence[str],
    embeddings: Sequence[str] = (),
    *,
    folder: Path | None = None,
    json_file: Path | None = None,
    seed: int = 0,
    remove_delay: bool = True,
    overwrite: bool = False,
    notify: Callable[[str], None] = lambda message: None,
    advance: Callable[[float, float], None] = lambda done, total: None,
) -> Results:
    check_free(folder, report.FILES, json_file, overwrite)
    pairing = pair_folders(clean, name_systems(systems))
    for line in pairing.unpaired:
        notify(line)
    loaded = [load_embedding(name, notify) for name in dict.fromkeys(embeddings or [MEL_STATS.name])]
    results = evaluate(pairing, loaded, seed, notify, advance, remove_delay)
    if folder:
        report.write_report(results, folder, overwrite)
    if json_file:
        write_text(json_file, as_json(report.as_document(results)), overwrite)
    return results
