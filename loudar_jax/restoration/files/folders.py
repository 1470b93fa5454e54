"""Restore files and folders: plan the outputs, take this host's share, and run it."""

import contextlib
import numbers
import os
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.reading import Track, probe
from loudar_jax.effects.kinds import Kinds
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.restoration.files.delivery import Delivery
from loudar_jax.restoration.files.index import INDEX, write_index
from loudar_jax.restoration.files.jobs import Outcome, Run
from loudar_jax.restoration.files.shares import Shard, check_shard, take_share
from loudar_jax.restoration.files.targets import Plan, Target, identity, plan_targets
from loudar_jax.restoration.options import PriorSource, make_options
from loudar_jax.restoration.streaming import restore_recordings
from loudar_jax.storage.locations import Location, Place, check_writable, scratch_folder
from loudar_jax.storage.urls import Url


def restore_files(
    inputs: Place | Sequence[Place],
    out: Place | None = None,
    prior: PriorSource = "auto",
    seed: int = 0,
    *,
    strength: float = 1.0,
    report: bool = False,
    overwrite: bool = False,
    batch_size: int | None = None,
    progress: Callable[[float, float], None] | None = None,
    on_outcome: Callable[[Outcome], None] | None = None,
    on_passed_over: Callable[[Location], None] | None = None,
    shard: Shard = (0, 1),
    only: Kinds | None = None,
    keep: Kinds | None = None,
    removed: bool = False,
    format: str | None = None,
    rate: int | None = None,
    mono: bool = False,
    name: str | None = None,
    track: int | None = None,
) -> list[Outcome]:
    """What `loudar restore` does. An input that fails raises nothing: look at its outcome's `error`.

    `on_passed_over` gets each file in a folder that is not taken as audio. `track` counts sound tracks from 1.
    `shard=(I, N)` takes the I-th of N shares of about equal duration. Under `jax.distributed`, processes with the
    same shard divide it between them, and each returns the outcomes of its own files.
    """
    check_shard(shard)
    if track is not None and not (isinstance(track, numbers.Integral) and track >= 1):
        raise UsageError(f"track: expected a whole number from 1, got {track!r}.")
    delivery = Delivery(format=format, rate=rate, mono=mono, name=name, removed=removed)
    plan = plan_targets([inputs] if isinstance(inputs, str | os.PathLike | Url) else inputs, out, delivery, track)
    if on_passed_over:
        for path in plan.passed_over:
            on_passed_over(path)
    pages = _report_paths(plan.targets, bool(plan.folders)) if report else {}
    mine = plan.targets
    for share in _shares(shard):
        mine = take_share(mine, partial(_seconds, plan, track), share)
    if bucket := next((t.output for t in mine if isinstance(t.output, Url) and not t.error), None):
        check_writable(bucket.parent)  # or every file would be restored, and then lost
    options, sizes = make_options(prior, seed, strength, batch_size, only, keep), {t: _size(plan, t) for t in mine}
    if removed and not options.prior.codec.keeps_phase:
        raise UsageError("removed: this prior's codec makes the audio anew, so no part of the input is left over.")
    with scratch_folder() as scratch:
        run = Run(options, delivery, track, sizes, pages, overwrite, scratch, progress, on_outcome)
        for restoration in restore_recordings(run.recordings(), run.options, run.advance):
            run.save(restoration)
    outcomes = [run.outcomes[target] for target in mine]
    for folder in plan.folders if report else ():
        try:
            write_index(folder, plan.targets, pages, {each.source: each.error for each in outcomes}, overwrite)
        except LoudarError as error:
            outcomes.append(Outcome(folder, folder / f"{INDEX}.html", error=error))
            if on_outcome:
                on_outcome(outcomes[-1])
    return outcomes


def _shares(shard: Shard) -> list[Shard]:
    """This process's shard, and its share among the processes of the cluster that were given the same shard."""
    if jax.process_count() == 1 or shard[1] == 1:
        return [shard, (jax.process_index(), jax.process_count())]
    from jax.experimental import multihost_utils

    shards = multihost_utils.process_allgather(np.array(shard)).tolist()
    peers = [process for process, other in enumerate(shards) if other == list(shard)]
    return [shard, (peers.index(jax.process_index()), len(peers))]


def _seconds(plan: Plan, track: int | None, target: Target) -> float:
    with contextlib.suppress(LoudarError):
        if not target.error:
            source = target.source
            info = plan.headers[source].info if isinstance(source, Url) else probe(Track(source, track))
            return info.seconds if isinstance(info, AudioInfo) else 0
    return 0


def _size(plan: Plan, target: Target) -> int:
    """An input's size in bytes, by which progress is measured. Durations would mean decoding every MP3 first."""
    if isinstance(target.source, Url):
        return plan.headers[target.source].size if target.source in plan.headers else 0
    return target.source.stat().st_size if identity(target.source) else 0


def _report_paths(targets: list[Target], indexed: bool) -> dict[Location, Location]:
    """take.html for take.wav; but take.wav.html if there is a take.flac too, or if it would pass for the index."""
    stems = {target.output: target.output.with_name(target.output.stem) for target in targets if not target.error}
    uses = Counter(stems.values())
    alone = {path for path, stem in stems.items() if uses[stem] == 1 and not (stem.name.lower() == INDEX and indexed)}
    return {path: path.with_name(f"{path.stem if path in alone else path.name}.html") for path in stems}
