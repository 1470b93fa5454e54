"""Run recordings through the restorer for its findings alone."""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from loudar_jax.audio.reading import probe, read_blocks
from loudar_jax.errors import LoudarError
from loudar_jax.restoration.files.staging import Staging
from loudar_jax.restoration.files.targets import Target, sources_in
from loudar_jax.restoration.findings import Found
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.pipeline import restore_recordings
from loudar_jax.restoration.take.recording import Recording, survey
from loudar_jax.storage.locations import Location, Place, scratch_folder


class Inspection(NamedTuple):
    source: Location
    found: Found
    warnings: Sequence[str] = ()
    error: LoudarError | None = None


def inspect_files(inputs: Sequence[Place], options: Options) -> Iterator[Inspection]:
    """Yield an inspection for each input, and for each recording in a folder, in order."""
    waiting: deque[tuple[Target, Staging]] = deque()

    def recordings() -> Iterator[Recording]:
        for target in (target for place in inputs for target in sources_in(place)):
            staging = Staging(scratch)
            try:
                if target.error:
                    raise target.error
                info = probe(path := staging.fetch(target.source))
                recording = survey(str(target.source), info.rate, info.frames, partial(read_blocks, path))
            except LoudarError as error:
                waiting.append((target._replace(error=staging.renamed(error)), staging))
            else:
                waiting.append((target, staging))
                yield recording

    def failures() -> Iterator[Inspection]:
        while waiting and waiting[0][0].error:
            target, _ = waiting.popleft()
            yield Inspection(target.source, [], error=target.error)

    with scratch_folder() as scratch:
        for restoration in restore_recordings(recordings(), options, lambda *_: None):
            yield from failures()
            target, staging = waiting.popleft()
            try:
                deque(restoration.blocks, maxlen=0)
                yield Inspection(target.source, restoration.found, restoration.warnings)
            except LoudarError as error:
                yield Inspection(target.source, [], error=staging.renamed(error))
            staging.clear()
        yield from failures()
