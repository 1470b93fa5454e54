"""Finding out, before any work, whether a folder can be written."""

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from loudar_jax.files import cannot_write
from loudar_jax.storage.locations import Location


@contextlib.contextmanager
def probe_file(folder: Location) -> Iterator[str]:
    """Yield the name of a new, hidden file in `folder`. It goes again, with any folders that were made for it."""
    name = f".probe-{uuid.uuid4().hex}"
    made: list[Path] = []
    try:
        try:
            if isinstance(folder, Path):
                made = [path for path in (folder, *folder.parents) if not path.exists()]
                folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(b"probe")
        except OSError as error:
            raise cannot_write(folder, error.strerror) from error
        try:
            yield name
        finally:
            (folder / name).unlink(missing_ok=True)
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))


def check_writable(folder: Location) -> None:
    """Raise unless a folder can be written. It probes the nearest existing one, so as not to disturb others."""
    with probe_file(_nearest_existing(folder) if isinstance(folder, Path) else folder):
        pass


def check_output(path: Path, size: int = 0) -> None:
    """Raise unless a file of this name, and of so many bytes, could be written."""
    folder, cause = _nearest_existing(path.parent), ""
    try:
        with tempfile.NamedTemporaryFile(dir=folder, prefix=".probe-"):
            free = shutil.disk_usage(folder).free
        longest = os.pathconf(folder, "PC_NAME_MAX") if hasattr(os, "pathconf") else -1
        if 0 < longest < max(len(os.fsencode(part)) for part in path.parts):
            cause = os.strerror(errno.ENAMETOOLONG)
        elif 0 < free < size:  # some network disks report no room at all
            cause = f"it needs {size / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free"
    except OSError as error:
        cause = error.strerror or str(error)
    if cause:
        raise cannot_write(path, cause)
