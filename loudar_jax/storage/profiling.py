"""A trace of part of a run, for XProf."""

from contextlib import ExitStack
from pathlib import Path

import jax

from loudar_jax.storage.locations import Location, check_writable, local_files, scratch_folder
from loudar_jax.storage.urls import Url


class Trace:
    """A profiler trace that records once, from `start` to `close`. Without a folder it does nothing.

    Processes on one host would give their traces one name, so each of several has a `part` of the folder.
    """

    def __init__(self, folder: Location | None, part: str = "") -> None:
        self._folder = folder / part if folder else None
        self._open = ExitStack()
        if self._folder:
            check_writable(self._folder)

    def start(self) -> None:
        folder, self._folder = self._folder, None
        if folder is None:
            return
        local = self._open.enter_context(scratch_folder()) if isinstance(folder, Url) else folder
        if isinstance(folder, Url):
            self._open.callback(_upload, local, folder)
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0  # Every Python call would swamp the trace, and slow what it measures.
        self._open.enter_context(jax.profiler.trace(local, profiler_options=options))

    def close(self) -> None:
        self._open.close()


def _upload(local: Path, folder: Url) -> None:
    for name, path in local_files(local).items():
        (folder / name).upload(path)
