"""Writing that never leaves a partial result under a final name."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from loudar_jax.errors import LoudarError, UsageError, explaining

CHECK_THE_DISK = "Check the path, its permissions and free space."

_temporaries: set[Path] = set()


@contextmanager
def temporary_path(path: Path) -> Iterator[Path]:
    """Delete the file or folder at `path` when the block ends, or when `remove_temporaries` is called."""
    _temporaries.add(path)
    try:
        yield path
    finally:
        _remove(path)
        _temporaries.discard(path)


def remove_temporaries() -> None:
    """For a process that is about to end without unwinding."""
    for path in list(_temporaries):
        _remove(path)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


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
    with temporary_path(_hidden_sibling(path)) as temporary, explaining(path, "write", CHECK_THE_DISK):
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if overwrite:
            temporary.replace(path)
        else:
            _claim(temporary, path)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a temporary folder, and rename it to `path`, which must be absent or empty."""
    temporary = _hidden_sibling(path if path.name else path.absolute())
    with temporary_path(temporary), explaining(path, "write", CHECK_THE_DISK):
        temporary.mkdir(parents=True)
        yield temporary
        temporary.replace(path)


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    with atomic_file(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
