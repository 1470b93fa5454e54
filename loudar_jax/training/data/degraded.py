"""Finding each clean recording's degraded counterparts."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePosixPath

from ml_collections import ConfigDict

from loudar_jax.errors import LoudarError
from loudar_jax.storage.locations import Location
from loudar_jax.training.data.corpus import Take, list_audio, read_corpus
from loudar_jax.training.events import Events

_SHORTFALL_SECONDS = 0.25


def match_names(clean: Sequence[str], degraded: Sequence[str], suffix: str = "") -> dict[str, str]:
    """Map degraded names to clean ones, ignoring extensions and the pattern `suffix` that ends a degraded stem.

    A degraded path must end with the clean one, so that each amplifier can have a folder; or else the two must
    share a stem that no other file has.
    """
    ours = {PurePosixPath(name).with_suffix("").parts: name for name in clean}
    theirs = {}
    for name in degraded:
        path = PurePosixPath(name)
        if stem := re.fullmatch(f"(.+?)(?:{suffix})", path.stem):
            theirs[name] = (*path.parent.parts, stem[1])
    stems = [Counter(parts[-1] for parts in side) for side in (ours, theirs.values())]
    unique = {parts[-1]: name for parts, name in ours.items() if stems[0][parts[-1]] == stems[1][parts[-1]] == 1}
    pairs = {}
    for name, parts in theirs.items():
        endings = (ours[parts[skipped:]] for skipped in range(len(parts)) if parts[skipped:] in ours)
        if counterpart := next(endings, unique.get(parts[-1])):
            pairs[name] = counterpart
    return pairs


def with_degraded(
    recordings: Sequence[Take], clean: Location, folder: Location, data: ConfigDict, index: Location, events: Events
) -> list[Take]:
    """Each recording once for every aligned counterpart in `folder`. Files without one are reported."""
    by_name = {recording.name: recording for recording in recordings}
    taken = {clean.resolve() / name for name in by_name}
    names = [name for name in list_audio(folder) if folder.resolve() / name not in taken]
    pairs = match_names(list(by_name), names, data.degraded_suffix)
    if not pairs:
        raise LoudarError(f"{folder}: no file is named like a clean one. Rename them, or set data.degraded_suffix.")
    paired = []
    for counterpart in read_corpus(folder, list(pairs), ConfigDict({**data.to_dict(), "performer": ""}), index, events):
        recording = by_name[pairs[counterpart.name]]
        if _length(counterpart) < _length(recording) - _SHORTFALL_SECONDS:
            events.note(f"Skipped {folder / counterpart.name}: it is shorter than {clean / recording.name}.")
        else:
            paired.append(recording._replace(degraded=counterpart))
    if not paired:
        raise LoudarError(f"{folder}: every file is shorter than its clean counterpart. Give pairs that are aligned.")
    for name in sorted(by_name.keys() - pairs.values()):
        events.note(f"Skipped {clean / name}: nothing in {folder} is named like it.")
    return paired


def _length(recording: Take) -> float:
    return recording.scan.samples / recording.scan.rate
