"""Finding out, before any work, whether a folder can be written."""

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from loudar_jax.errors import explaining
from loudar_jax.files import CHECK_THE_DISK
from loudar_jax.storage.locations import Location


@contextlib.contextmanager
def probe_file(folder: Location) -> Iterator[str]:
    """Yield the name of a new, hidden file in `folder`. It goes again, with any folders that were made for it."""
    name = f".probe-{uuid.uuid4().hex}"
    made: list[Path] = []
    try:
        with explaining(folder, "write", CHECK_THE_DISK):
            if isinstance(folder, Path):
                made = [path for path in (folder, *folder.parents) if not path.exists()]
                folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(b"probe")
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
    folder = _nearest_existing(path.parent)
    with explaining(path, "write", CHECK_THE_DISK):
        with tempfile.NamedTemporaryFile(dir=folder, prefix=".probe-"):
            free = shutil.disk_usage(folder).free
        longest = os.pathconf(folder, "PC_NAME_MAX") if hasattr(os, "pathconf") else -1
        if 0 < longest < max(len(os.fsencode(part)) for part in path.parts):
            raise OSError(os.strerror(errno.ENAMETOOLONG))
        if 0 < free < size:  # some network disks report no room at all
            raise OSError(f"it needs {size / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free")
