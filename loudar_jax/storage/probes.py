"""Finding out, before any work, whether a folder can be written."""

import contextlib
import uuid
from collections.abc import Iterator
from pathlib import Path

from loudar_jax.errors import LoudarError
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
            remedy = "Check the path, its permissions and free space."
            raise LoudarError(f"{folder}: cannot write ({error.strerror}). {remedy}") from error
        try:
            yield name
        finally:
            (folder / name).unlink(missing_ok=True)
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()


def check_writable(folder: Location) -> None:
    """Probes the nearest folder that exists, since to make and remove one would trip up other processes."""
    if isinstance(folder, Path):
        folder = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    with probe_file(folder):
        pass
