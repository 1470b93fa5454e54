"""Finding each clean recording's degraded twin."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from ml_collections import ConfigDict

from loudar_jax.errors import LoudarError
from loudar_jax.training.corpus import Recording, list_audio, read_corpus
from loudar_jax.training.events import Events

_SHORTFALL_SECONDS = 0.25


def match_names(clean: Sequence[str], degraded: Sequence[str]) -> dict[str, str]:
    """Pair by the path without its suffix, or else by a stem that occurs once on each side."""
    pairs: dict[str, str] = {}
    for key in (lambda path: str(path.with_suffix("")), lambda path: path.stem):
        groups: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for side, names in enumerate((clean, degraded)):
            for name in names:
                groups[key(PurePosixPath(name))][side].append(name)
        pairs = {ours[0]: theirs[0] for ours, theirs in groups.values() if len(ours) == len(theirs) == 1} | pairs
    return pairs


def with_degraded(
    recordings: Sequence[Recording], folder: Path, data: ConfigDict, index: Path, events: Events
) -> list[Recording]:
    """The recordings that have a twin in `folder`, starting at the same moment. The others are reported."""
    pairs = match_names([recording.name for recording in recordings], list_audio(folder))
    if not pairs:
        raise LoudarError(f"{folder}: no file shares its stem with a clean one. Name each pair alike.")
    unnamed = ConfigDict({**data.to_dict(), "performer": ""})
    twins = {twin.name: twin for twin in read_corpus(folder, sorted(pairs.values()), unnamed, index, events)}
    paired = []
    for recording in recordings:
        twin = twins.get(pairs.get(recording.name, ""))
        if twin is None:
            events.note(f"Skipped {recording.name}: no single usable file in {folder} has its stem.")
        elif _length(twin) < _length(recording) - _SHORTFALL_SECONDS:
            events.note(f"Skipped {recording.name}: {folder / twin.name} is shorter, so the two cannot be aligned.")
        else:
            paired.append(recording._replace(degraded=twin))
    return paired


def _length(recording: Recording) -> float:
    return recording.survey.samples / recording.survey.rate
