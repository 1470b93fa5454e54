"""Run recordings through the restorer for its findings alone."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from loudar_jax.audio.reading import Track, probe, read_blocks
from loudar_jax.errors import LoudarError
from loudar_jax.restoration.files.staging import Staging
from loudar_jax.restoration.files.targets import sources_in
from loudar_jax.restoration.findings import Found
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.recording import Recording, survey
from loudar_jax.restoration.streaming import restore_recordings
from loudar_jax.storage.locations import Location, Place, scratch_folder


class Inspection(NamedTuple):
    source: Location
    found: Found
    notes: Sequence[str] = ()
    error: LoudarError | None = None


def inspect_files(
    inputs: Sequence[Place], options: Options, track: int | None, progress: Callable[[float, float], None]
) -> Iterator[Inspection]:
    """Yield an inspection for each input, and for each recording in a folder, in order."""
    targets = [target for place in inputs for target in sources_in(place, track)]
    waiting: deque[tuple[Inspection, Staging]] = deque()
    shares: dict[str, float] = {}
    done = 0.0

    def recordings() -> Iterator[Recording]:
        for source, _, refusal in targets:
            staging = Staging(scratch)
            try:
                if refusal:
                    raise refusal
                info = probe(sound := Track(staging.fetch(source), track))
                recording = survey(str(source), info.rate, info.frames, partial(read_blocks, sound))
            except LoudarError as error:
                waiting.append((Inspection(source, [], error=staging.renamed(error)), staging))
            else:
                waiting.append((Inspection(source, [], info.notes_on(source)), staging))
                yield recording

    def advance(recording: Recording, share: float) -> None:
        nonlocal done
        done += share - shares.get(recording.name, 0)
        shares[recording.name] = share
        progress(done, len(targets))

    def failures() -> Iterator[Inspection]:
        while waiting and waiting[0][0].error:
            yield waiting.popleft()[0]

    with scratch_folder() as scratch:
        for restoration in restore_recordings(recordings(), options, advance):
            yield from failures()
            (source, _, notes, _), staging = waiting.popleft()
            try:
                deque(restoration.blocks, maxlen=0)
                yield Inspection(source, restoration.found, [*restoration.warnings, *notes])
            except LoudarError as error:
                yield Inspection(source, [], error=staging.renamed(error))
            staging.clear()
        yield from failures()
