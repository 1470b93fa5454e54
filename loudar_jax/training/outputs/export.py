"""Writing the prior folder, without ever replacing what this run did not write."""

import itertools
import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from loudar_jax.errors import LoudarError, explaining
from loudar_jax.priors.finding import SPEC_FILE
from loudar_jax.storage.atomic import CHECK_THE_DISK
from loudar_jax.storage.digests import sha256_of
from loudar_jax.storage.locations import (
    Location,
    is_hidden,
    local_files,
    on_disk,
    read_if_there,
    scratch_folder,
    write_text,
)
from loudar_jax.storage.urls import Url

L = TypeVar("L", Path, Url)

_RECEIPT, _UNDER_WAY = "exported.json", "exporting.json"


def _visible(folder: Url) -> list[str]:
    """The folder's files, with prior.json last, since a folder that has one must be whole."""
    return sorted((name for name in folder.versions() if not is_hidden(name)), key=SPEC_FILE.__eq__)


def _is_vacant(output: Location, workspace: Location) -> bool:
    if isinstance(output, Path):
        return not output.exists() or (output.is_dir() and not any(output.iterdir()))
    names, cut_off = _visible(output), json.loads(read_if_there(workspace / _UNDER_WAY) or '{"files": []}')
    return SPEC_FILE not in names and set(names) <= set(cut_off["files"]) and not output.is_file()


def check_output(output: Location, workspace: Location, overwrite: bool) -> None:
    """Allow a new or empty folder, this run's own untouched prior, or any prior if `overwrite` is set."""
    if _is_vacant(output, workspace):
        return
    if not (output / SPEC_FILE).is_file():
        raise LoudarError(f"{output}: exists, and is not a prior. Choose another -o.")
    if overwrite:
        return
    with scratch_folder() as scratch:
        found = _receipt(on_disk(output, scratch))
    if read_if_there(workspace / _RECEIPT) != found.encode():
        raise LoudarError(
            f"{output}: holds a prior that this run did not write, or that has been edited. "
            "Choose another -o, or pass --overwrite."
        )


def _receipt(folder: Path) -> str:
    paths = (path for path in sorted(folder.rglob("*")) if path.is_file() and not path.name.startswith("."))
    digests = {path.relative_to(folder).as_posix(): sha256_of(path) for path in paths}
    return json.dumps({"version": 1, "sha256": digests}, indent=2) + "\n"


def export(output: Location, workspace: Location, write: Callable[[Path], None]) -> Location | None:
    """Put what `write(folder)` makes at `output`. Returns where a prior that was there has gone."""
    if isinstance(output, Url):
        assert isinstance(workspace, Url)
        return _upload(output, workspace, write)
    assert isinstance(workspace, Path)
    return _move_in(output.resolve(), workspace, write)


def _retirement(workspace: L) -> L:
    names = (workspace / f"replaced-{number}" for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def _upload(output: Url, workspace: Url, write: Callable[[Path], None]) -> Url | None:
    """Replace a prior in a bucket, which cannot rename: prior.json is deleted first and written last."""
    with scratch_folder() as scratch:
        staged, old, retired = scratch / "new", _visible(output), None
        write(staged)
        receipt, new = _receipt(staged), sorted(local_files(staged), key=SPEC_FILE.__eq__)
        if SPEC_FILE in old:
            copy = on_disk(output, scratch)
            if _receipt(copy) == receipt:
                write_text(workspace / _RECEIPT, receipt)
                return None
            retired = _retirement(workspace)
            for name in old:
                (retired / name).upload(copy / name)
        write_text(workspace / _UNDER_WAY, json.dumps({"version": 1, "files": old + new}))
        for name in reversed(old):
            (output / name).unlink(missing_ok=True)
        write_text(workspace / _RECEIPT, receipt)
        for name in new:
            (output / name).upload(staged / name)
        (workspace / _UNDER_WAY).unlink(missing_ok=True)
    return retired


def _move_in(output: Path, workspace: Path, write: Callable[[Path], None]) -> Path | None:
    staged = output.with_name(f".{output.name}.new")
    retired = None
    with explaining(output, "write", CHECK_THE_DISK):
        shutil.rmtree(staged, ignore_errors=True)
        write(staged)
        receipt = _receipt(staged)
        if output.exists() and any(output.iterdir()):
            if _receipt(output) == receipt:
                shutil.rmtree(staged)
                write_text(workspace / _RECEIPT, receipt)
                return None
            retired = _retirement(workspace)
            shutil.move(output, retired)
        write_text(workspace / _RECEIPT, receipt)
        staged.replace(output)
    return retired
