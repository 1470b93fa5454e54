"""Restore files and folders: stream each from and to disk, skip what is finished, and go on past failures."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from loudar_jax.audio.formats import choose_encoding, fit_encoding
from loudar_jax.audio.info import AudioInfo
from loudar_jax.audio.level import gain_drop
from loudar_jax.audio.metadata.carrying import not_held, read_metadata
from loudar_jax.audio.metadata.model import Metadata
from loudar_jax.audio.reading import probe, read_blocks
from loudar_jax.audio.writing import safe_gain, write_stream
from loudar_jax.errors import LoudarError
from loudar_jax.restoration.arrays import PriorSource, as_prior
from loudar_jax.restoration.files.stamps import Stamp, make_stamp, read_stamp, why_unfinished
from loudar_jax.restoration.files.targets import PathLike, Target, identity, plan_targets
from loudar_jax.restoration.pipeline import Options, Restoration, restore_recordings
from loudar_jax.restoration.recording import Recording, survey


class Outcome(NamedTuple):
    """What became of one input."""

    source: Path
    output: Path
    skipped: bool = False  # it was finished already
    error: LoudarError | None = None
    notes: tuple[str, ...] = ()  # what the user should be told, such as a lowered gain
    report: Path | None = None


def restore_files(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    prior: PriorSource = "voice",
    seed: int = 0,
    *,
    strength: float = 1.0,
    report: bool = False,
    overwrite: bool = False,
    batch_size: int | None = None,
    progress: Callable[[float, float], None] | None = None,
    on_outcome: Callable[[Outcome], None] | None = None,
    on_passed_over: Callable[[Path], None] | None = None,
) -> list[Outcome]:
    """What `loudar restore` does. An input that fails raises nothing: look at its outcome's `error`.

    `on_passed_over` gets each file in a folder that is not taken as audio.
    Under `jax.distributed`, each process takes its share of the files and returns the outcomes of that share.
    """
    targets, others = plan_targets([inputs] if isinstance(inputs, str | os.PathLike) else inputs, out)
    if on_passed_over:
        for path in others:
            on_passed_over(path)
    pages = _report_paths(targets) if report else {}
    mine = targets[jax.process_index() :: jax.process_count()]
    run = _Run(Options(as_prior(prior), seed, strength, batch_size), mine, pages, overwrite, progress, on_outcome)
    for restoration in restore_recordings(run.recordings(), run.options, run.advance):
        run.save(restoration)
    return [run.outcomes[target] for target in mine]


def _report_paths(targets: list[Target]) -> dict[Path, Path]:
    """take.html for take.wav; but take.wav.html if there is a take.flac too."""
    outputs = [target.output for target in targets if not target.error]
    uses = Counter(output.with_suffix("") for output in outputs)
    return {path: Path(f"{path.with_suffix('') if uses[path.with_suffix('')] == 1 else path}.html") for path in outputs}


class _Job(NamedTuple):
    target: Target
    info: AudioInfo  # of the output; its comment is the stamp
    metadata: Metadata
    audio_finished: bool  # only the report is missing


def _notes(job: _Job, gain: float) -> Iterator[str]:
    if job.info.truncated:
        yield f"{job.target.source}: is shorter than its header says. Restored the {job.info.seconds:.1f} s it holds."
    yield from (f"{job.target.source}: {note}" for note in job.info.notes)
    if lost := not_held(job.metadata, job.info.encoding.container):
        yield f"{job.target.output}: this format cannot hold the input's {', '.join(lost)}. Write .wav to keep all."
    if drop := gain_drop(gain):
        yield f"{job.target.output}: lowered the gain by {drop}, or it would have clipped."


@dataclass
class _Run:
    options: Options
    targets: list[Target]
    pages: dict[Path, Path]
    overwrite: bool
    progress: Callable[[float, float], None] | None
    on_outcome: Callable[[Outcome], None] | None
    outcomes: dict[Target, Outcome] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._jobs: dict[Recording, _Job] = {}
        self._written: dict[tuple[int, int] | None, Path] = {}
        # Progress goes by bytes: to learn every duration first would mean decoding every MP3.
        self._sizes = {t: t.source.stat().st_size if identity(t.source) else 0 for t in self.targets}
        self._done, self._total = 0, sum(self._sizes.values())

    def recordings(self) -> Iterator[Recording]:
        for target in self.targets:
            try:
                job = self._prepare(target)
                if job is None:
                    self._settle(target, skipped=True, report=self.pages.get(target.output))
                    continue
                blocks = partial(read_blocks, target.source)
                recording = survey(str(target.source), job.info.rate, job.info.frames, blocks)
            except LoudarError as error:
                self._settle(target, error=error)
                continue
            self._jobs[recording] = job
            yield recording

    def advance(self, recording: Recording, share: float) -> None:
        if self.progress:
            self.progress(self._done + share * self._sizes[self._jobs[recording].target], self._total)

    def save(self, restoration: Restoration) -> None:
        job = self._jobs[restoration.recording]
        page = self.pages.get(job.target.output)
        try:
            gain = self._write(job, restoration)
            if page:
                from loudar_jax.restoration.report.page import write_report  # matplotlib is slow to import

                write_report(page, job.target, restoration, self.options, job.info.comment, gain)
        except LoudarError as error:
            self._settle(job.target, error=error)
        else:
            self._settle(job.target, notes=tuple(_notes(job, gain)), report=page)
        del self._jobs[restoration.recording]

    def _prepare(self, target: Target) -> _Job | None:
        if target.error:
            raise target.error
        info, options = probe(target.source), self.options
        encoding = choose_encoding(target.output, info.encoding)
        fit_encoding(target.output, encoding, info.rate, info.channels, info.frames)
        stamp = make_stamp(target.source, options.prior.fingerprint, options.seed, options.strength)
        audio_finished, page = self._is_finished(target.output, stamp), self.pages.get(target.output)
        page_finished = page is None or self._is_finished(page, stamp)
        if audio_finished and page_finished:
            return None
        metadata = read_metadata(target.source, info.rate)
        return _Job(target, info._replace(encoding=encoding, comment=str(stamp)), metadata, audio_finished)

    def _is_finished(self, path: Path, stamp: Stamp) -> bool:
        """Raises if something else is in the way."""
        if identity(path) and not path.is_file():
            raise LoudarError(f"{path}: is in the way, and is not a file. Move it, or give -o another name.")
        if self.overwrite or not os.path.lexists(path):
            return False
        found = read_stamp(path)
        if found != stamp:
            cause = why_unfinished(found, stamp)
            raise LoudarError(f"{path}: {cause}. Add --overwrite to replace it, or give -o another name.")
        return True

    def _write(self, job: _Job, restoration: Restoration) -> float:
        source, output, _ = job.target
        if rival := self._written.get(identity(output)):  # names that differ, but not to this file system
            raise LoudarError(f"{source}: it and {rival} would both be written to {output}. Rename one.")
        if job.audio_finished:  # computed again for the report's fits, and left as it is
            peak = max(float(np.abs(block).max(initial=0)) for block in restoration.blocks)
            return safe_gain(peak, job.info.encoding.subtype)
        gain = write_stream(output, restoration.blocks, job.info, job.metadata)
        self._written[identity(output)] = source
        return gain

    def _settle(self, target: Target, **what: Any) -> None:
        self.outcomes[target] = outcome = Outcome(target.source, target.output, **what)
        # Work that took no time leaves the total, so that it does not skew the time remaining.
        if outcome.skipped or outcome.error:
            self._total -= self._sizes[target]
        else:
            self._done += self._sizes[target]
        if self.on_outcome:
            self.on_outcome(outcome)
