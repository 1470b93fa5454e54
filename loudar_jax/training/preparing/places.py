"""Where a run reads and writes, and the checks that each place will serve."""

import contextlib
import time
from dataclasses import dataclass
from pathlib import Path

import jax
from ml_collections import ConfigDict

from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.storage.locations import Location, beside, check_writable, expanded, probe_file
from loudar_jax.storage.urls import Url
from loudar_jax.training.cluster.agreement import gather, in_all, share

_SECONDS_TO_APPEAR = 5  # on a network disk
_IN_A_CHECKPOINT = ("_CHECKPOINT_METADATA", "commit_success.txt", "state", "run", "prior", "metrics")


@dataclass(frozen=True)
class Places:
    output: Location
    workspace: Location
    cache: Location
    checkpoints: list[Location]  # one for each stage

    @property
    def records(self) -> list[Location]:
        """The folder of each stage's metrics."""
        return [self.workspace, self.workspace / "refiner"][: len(self.checkpoints)]


def workspace_of(output: Location) -> Location:
    return beside(output, ".training")


def places_of(output: Location, config: ConfigDict, stages: int) -> Places:
    workspace = workspace_of(output)
    first = expanded(config.checkpoint.folder) if config.checkpoint.folder else workspace / "checkpoints"
    if isinstance(first, Url) and first.scheme != "gs":
        raise UsageError(
            f"{first}: Orbax cannot keep checkpoints at {first.scheme}://. "
            "Set checkpoint.folder to a gs:// address, or to a folder that every host shares."
        )
    # Not inside the first: in a bucket, Orbax would delete it as an unfinished checkpoint.
    checkpoints = [first, beside(first, "-refiner")] if stages > 1 else [first]
    cache = expanded(config.cache.folder) if config.cache.folder else workspace / "cache"
    return Places(output, workspace, cache, checkpoints)


def check_places(places: Places) -> None:
    """Check that the outputs can be written and are shared. Every process must call this, inside `together`."""
    if jax.process_index() == 0:
        check_writable(places.output if isinstance(places.output, Url) else places.output.resolve().parent)
    for folder in places.checkpoints:
        if isinstance(folder, Url):
            _require_only_checkpoints(folder)
        _require_shared(folder)


def _require_only_checkpoints(folder: Url) -> None:
    inside = [name.split("/") for name in folder.versions() if "/" in name]
    steps = {parts[0] for parts in inside if parts[0].isdecimal() and parts[1] in _IN_A_CHECKPOINT}
    if others := sorted({parts[0] for parts in inside} - steps):
        raise UsageError(
            f"{folder}: holds {others[0]}/, which Orbax would delete as an unfinished checkpoint. "
            "Set checkpoint.folder to a folder of its own."
        )


def _require_shared(folder: Location) -> None:
    """Raise unless every process sees the same folder. Each writes part of a checkpoint, and waits for the rest."""
    gather()  # The first process may make and remove folders here, which the others' checks must not meet.
    with probe_file(folder) if jax.process_index() == 0 else contextlib.nullcontext("") as name:
        seen = _appears(folder, share(name)[0])
        if seen:
            check_writable(folder)
        everyone = gather(seen)
    gather()
    if not all(everyone):
        raise in_all(
            LoudarError(
                f"{folder}: process {everyone.index(0)} does not see what process 0 writes there. "
                "Set checkpoint.folder to a gs:// address, or to a folder that every host shares."
            )
        )


def _appears(folder: Location, name: str) -> bool:
    deadline = time.monotonic() + _SECONDS_TO_APPEAR
    while time.monotonic() < deadline:
        if isinstance(folder, Path):
            for above in (*reversed(folder.absolute().parents[:3]), folder):
                with contextlib.suppress(OSError):
                    next(above.iterdir(), None)  # A listing makes NFS forget that a name was absent.
        with contextlib.suppress(OSError):
            if (folder / name).exists():
                return True
        time.sleep(0.25)
    return False
