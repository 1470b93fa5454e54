"""The record of what was done to each clip in a folder, which several runs may add to at once."""

import json
import os
from collections.abc import Collection
from contextlib import AbstractContextManager
from pathlib import Path

from filelock import FileLock

from loudar_jax.errors import LoudarError, explaining
from loudar_jax.settings import Settings
from loudar_jax.storage.atomic import CHECK_THE_DISK, write_text

FORMAT = {"format": "loudar-degrade", "version": 1}


def read_clips(path: Path, remedy: str) -> dict[str, Settings]:
    """Each clip's record, by its path from the manifest's folder."""
    with explaining(path, "read", remedy):
        content = path.read_bytes()
    try:
        manifest = json.loads(content)
        if all(manifest[key] == value for key, value in FORMAT.items()) and isinstance(manifest["clips"], dict):
            return manifest["clips"]
    except (ValueError, LookupError, TypeError, RecursionError):
        pass
    raise LoudarError(f"{path}: is not a manifest that this version can read. {remedy}")


class Manifest:
    """One run's records. `save` merges them into whatever the file holds by then."""

    def __init__(self, path: Path):
        self.path = path
        self._read()  # so that a foreign file is refused before any work
        self._records: dict[str, tuple[Settings, tuple[int, ...]]] = {}

    def locked(self) -> AbstractContextManager[object]:
        """Lock the manifest. Hold it from checking an output until `add`, so that no other run writes in between."""
        lock = FileLock(self.path.with_name(f".{self.path.name}.lock"))
        with explaining(self.path.parent, "write", CHECK_THE_DISK):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            return lock.acquire()

    def add(self, name: str, record: Settings) -> None:
        self._records[name] = record, self._version_of(name)

    def withdraw(self, names: Collection[str]) -> None:
        """Remove the records of outputs about to be replaced, so that a killed run leaves no stale record.

        `save` puts back the records of those that were not replaced after all.
        """
        if os.path.lexists(self.path):
            with self.locked():
                clips = self._read()
                for name in clips.keys() & names:
                    self.add(name, clips.pop(name))
                self._write(clips)

    def save(self) -> None:
        if self._records:
            with self.locked():
                # An output that another run has replaced since is that run's to describe.
                own = {name: clip for name, (clip, seen) in self._records.items() if seen == self._version_of(name)}
                self._write(self._read() | own)

    def _version_of(self, name: str) -> tuple[int, ...]:
        try:
            status = (self.path.parent / name).stat()
        except OSError:
            return ()
        return status.st_ino, status.st_mtime_ns, status.st_size

    def _read(self) -> dict[str, Settings]:
        if not os.path.lexists(self.path):
            return {}
        return read_clips(self.path, "Move it, or give another path to -o.")

    def _write(self, clips: dict[str, Settings]) -> None:
        write_text(self.path, json.dumps({**FORMAT, "clips": dict(sorted(clips.items()))}, indent=1) + "\n")
