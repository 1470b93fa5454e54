"""One run over its files: stream each from and to disk, skip what is finished, and go on past failures."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from loudar_jax.audio.formats import AudioInfo, choose_encoding, fit_encoding
from loudar_jax.audio.metadata.carrying import read_metadata
from loudar_jax.audio.metadata.losses import losses
from loudar_jax.audio.metadata.model import Metadata
from loudar_jax.audio.reading import Track, probe, read_blocks
from loudar_jax.audio.samples import gain_drop
from loudar_jax.audio.writing import safe_gain, write_stream
from loudar_jax.errors import LoudarError
from loudar_jax.restoration.files.change import Change
from loudar_jax.restoration.files.delivery import Delivery, removed_path, write_removed
from loudar_jax.restoration.files.staging import Staging
from loudar_jax.restoration.files.stamps import Stamp, make_stamp, read_stamp, why_unfinished
from loudar_jax.restoration.files.targets import Target, identity
from loudar_jax.restoration.findings import Found
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.recording import Recording, survey
from loudar_jax.restoration.streaming import Restoration
from loudar_jax.storage.atomic import write_text
from loudar_jax.storage.locations import Location, check_output
from loudar_jax.storage.urls import Url


class Outcome(NamedTuple):
    """What became of one input. Of a place in a bucket, `str` gives the address."""

    source: Location
    output: Location
    skipped: bool = False  # it was finished already
    error: LoudarError | None = None
    notes: tuple[str, ...] = ()  # what the user should be told, such as a lowered gain
    report: Location | None = None
    seconds: float | None = None  # None if it failed
    change_db: float | None = None  # the power of the change over the input's. None if it failed or was skipped
    found: Found | None = None  # what `inspect` would give. None likewise


class _Job(NamedTuple):
    target: Target
    staging: Staging
    heard: AudioInfo  # of the input
    info: AudioInfo  # of the output; its comment is the stamp
    metadata: Metadata
    missing: list[Location]  # of the output, what was removed and the report: those that are not finished


def _notes(job: _Job, gain: float) -> Iterator[str]:
    yield from job.heard.notes_on(job.target.source)
    written = read_metadata(job.staging.local(job.target.output), job.info.rate)
    if lost := ", ".join(losses(job.metadata, written, job.info.rate)):
        yield f"{job.target.output}: could not keep the input's {lost}."
    if drop := gain_drop(gain):
        yield f"{job.target.output}: lowered the gain by {drop}, or it would have clipped."


@dataclass
class Run:
    options: Options
    delivery: Delivery
    track: int | None
    sizes: dict[Target, int]  # in bytes, of each input in turn
    pages: dict[Location, Location]
    overwrite: bool
    scratch: Path
    progress: Callable[[float, float], None] | None
    on_outcome: Callable[[Outcome], None] | None
    outcomes: dict[Target, Outcome] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._jobs: dict[Recording, _Job] = {}
        self._under_way: dict[Recording, float] = {}
        self._written: dict[Hashable, Location] = {}
        self._done, self._total = 0, sum(self.sizes.values())

    def recordings(self) -> Iterator[Recording]:
        for target in self.sizes:
            staging = Staging(self.scratch)
            try:
                job = self._prepare(target, staging)
                if not job.missing:
                    page, seconds = self.pages.get(target.output), round(job.heard.seconds, 3)
                    self._settle(target, staging, skipped=True, report=page, seconds=seconds)
                    continue
                blocks = partial(read_blocks, self._source(job))
                recording = survey(str(target.source), job.heard.rate, job.heard.frames, blocks)
            except LoudarError as error:
                self._settle(target, staging, error=staging.renamed(error))
                continue
            self._jobs[recording] = job
            yield recording

    def advance(self, recording: Recording, share: float) -> None:
        # Later files are fitted while earlier ones wait for a batch.
        self._under_way[recording] = share * self.sizes[self._jobs[recording].target]
        if self.progress:
            self.progress(self._done + sum(self._under_way.values()), self._total)

    def save(self, restoration: Restoration) -> None:
        job = self._jobs[restoration.recording]
        page, staging, change = self.pages.get(job.target.output), job.staging, Change(restoration.recording)
        try:
            gain = self._write(job, change.measuring(restoration.blocks), restoration.recording)
            notes = [*restoration.warnings, *_notes(job, gain), *self._write_removed(job, restoration.recording)]
            if page and page in job.missing:
                from loudar_jax.restoration.report.page import report_page  # matplotlib is slow to import

                html, output = staging.local(page), staging.local(job.target.output)
                text = report_page(self._source(job), output, restoration, job.info.comment, gain)
                write_text(html, text, self.overwrite)
                staging.send(page, self.overwrite)
        except LoudarError as error:
            self._settle(job.target, staging, error=staging.renamed(error))
        else:
            measured = {
                "seconds": round(job.heard.seconds, 3),
                "change_db": change.decibels,
                "found": restoration.found,
            }
            self._settle(job.target, staging, notes=tuple(notes), report=page, **measured)
        del self._jobs[restoration.recording]
        self._under_way.pop(restoration.recording, None)

    def _source(self, job: _Job) -> Track:
        return Track(job.staging.local(job.target.source), self.track)

    def _prepare(self, target: Target, staging: Staging) -> _Job:
        if target.error:
            raise target.error
        source, output = staging.fetch(target.source), staging.local(target.output)
        heard, options = probe(Track(source, self.track)), self.options
        info, encoding = self.delivery.info(heard), choose_encoding(output, heard.encoding)
        fit_encoding(output, encoding, info.rate, info.channels, info.frames)
        stamp = make_stamp(source, self._fingerprint, options.seed, options.strength)
        paths = target.output, self.delivery.removed and removed_path(target.output), self.pages.get(target.output)
        missing = [path for path in paths if path and not self._is_finished(path, stamp, staging)]
        for path in missing:  # The samples wait beside the output, as floats.
            check_output(staging.local(path), 4 * info.frames * info.channels * (path == target.output))
        metadata = (
            self.delivery.metadata(read_metadata(source, heard.rate, self.track), heard) if missing else Metadata()
        )
        return _Job(target, staging, heard, info._replace(encoding=encoding, comment=str(stamp)), metadata, missing)

    @cached_property
    def _fingerprint(self) -> str:
        """A digest of the priors and options. Cached, as it hashes every weight and traces any user's part."""
        priors = self.options.prior, *self.options.alternatives
        asked = [*sorted(self.options.kept), *self.delivery.conversions, *[f"track {self.track}"] * bool(self.track)]
        return " ".join([*(prior.fingerprint for prior in priors), *asked])

    def _is_finished(self, path: Location, stamp: Stamp, staging: Staging) -> bool:
        """Whether `path` already holds this result. Raises if something else is in the way."""
        if isinstance(path, Path) and identity(path) and not path.is_file():
            raise LoudarError(f"{path}: is in the way, and is not a file. Move it, or give -o another name.")
        if self.overwrite or not (path.is_file() if isinstance(path, Url) else os.path.lexists(path)):
            return False
        found = read_stamp(staging.fetch(path))
        if found != stamp:
            cause = why_unfinished(found, stamp)
            raise LoudarError(f"{path}: {cause}. Add --overwrite to replace it, or give -o another name.")
        return True

    def _write(self, job: _Job, restored: Iterable[np.ndarray], recording: Recording) -> float:
        source, output, _ = job.target
        if earlier := self._written.get(identity(output)):  # names that differ, but not to this file system
            raise LoudarError(f"{source}: it and {earlier} would both be written to {output}. Rename one.")
        blocks = self.delivery.blocks(restored, job.heard, recording.loudest)
        if output not in job.missing:  # computed again for the report's fits, and left as it is
            return safe_gain(max(float(np.abs(block).max(initial=0)) for block in blocks), job.info.encoding.subtype)
        gain = write_stream(job.staging.local(output), blocks, job.info, job.metadata, self.overwrite)
        job.staging.send(output, self.overwrite)
        self._written[identity(output)] = source
        return gain

    def _write_removed(self, job: _Job, recording: Recording) -> list[str]:
        """Write what was taken away, if that was asked for. Returns notes for the user."""
        path, staging = removed_path(job.target.output), job.staging
        if path not in job.missing:
            return []

        def whole() -> Iterable[np.ndarray]:
            return self.delivery.blocks(recording.blocks(), job.heard, recording.loudest)

        output = staging.local(job.target.output)
        gain = write_removed(staging.local(path), whole, output, job.info, job.metadata, self.overwrite)
        staging.send(path, self.overwrite)
        remedy = "so it no longer adds up to the input. Write .wav"
        return [f"{path}: lowered the gain by {drop}, {remedy}."] if (drop := gain_drop(gain)) else []

    def _settle(self, target: Target, staging: Staging, **what: Any) -> None:
        staging.clear()
        self.outcomes[target] = outcome = Outcome(target.source, target.output, **what)
        # Work that took no time leaves the total, so that it does not skew the time remaining.
        if outcome.skipped or outcome.error:
            self._total -= self.sizes[target]
        else:
            self._done += self.sizes[target]
        if self.on_outcome:
            self.on_outcome(outcome)
