"""Writing that never leaves a partial result under a final name."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from loudar_jax.errors import LoudarError, UsageError, explaining

CHECK_THE_DISK = "Check the path, its permissions and free space."


def _hidden_sibling(path: Path) -> Path:
    if path.parts[:1] in (("gs:",), ("s3:",), ("file:",)):  # what `Path` makes of an address
        raise UsageError(f"{path}: only `loudar train` and `loudar restore` write to an address. Give a local path.")
    # Hidden, so that folder scans pass over it; the suffix stays because writers choose a format by it.
    return path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")


def appeared(path: object) -> LoudarError:
    return LoudarError(f"{path}: appeared during the work, and was left alone. Add --overwrite, or give another name.")


def _claim(temporary: Path, path: Path) -> None:
    """Take a name that must still be free. Of two processes that try at once, one fails."""
    try:
        os.link(temporary, path)
    except OSError:  # the name is taken, or there are no hard links, as on a memory card
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise appeared(path) from None
        temporary.replace(path)


@contextmanager
def atomic_file(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` once the block has succeeded."""
    temporary = _hidden_sibling(path)
    with explaining(path, "write", CHECK_THE_DISK):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if overwrite:
                temporary.replace(path)
            else:
                _claim(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a temporary folder, and rename it to `path`, which must be absent or empty."""
    temporary = _hidden_sibling(path if path.name else path.absolute())
    with explaining(path, "write", CHECK_THE_DISK):
        temporary.mkdir(parents=True)
        try:
            yield temporary
            temporary.replace(path)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    with atomic_file(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
