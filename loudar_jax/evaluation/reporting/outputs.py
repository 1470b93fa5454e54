"""Where a command's results go: checked before the work starts, written after it."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from loudar_jax.errors import LoudarError
from loudar_jax.storage.atomic import atomic_file
from loudar_jax.storage.locations import check_output


def check_free(folder: Path | None, names: Iterable[str], json_file: Path | None, overwrite: bool) -> None:
    """Check before the work that the result files can be written, and that none would be replaced unasked."""
    if folder and os.path.lexists(folder) and not folder.is_dir():
        raise LoudarError(f"{folder}: is a file. Give a folder for the results.")
    paths = ([folder / name for name in names] if folder else []) + ([json_file] if json_file else [])
    for path in filter(os.path.lexists, paths):
        if not path.is_file():
            raise LoudarError(f"{path}: is not a regular file. Choose another name.")
        if not overwrite:
            raise LoudarError(f"{path}: exists. Choose another name, or pass --overwrite.")
    for path in paths:
        check_output(path)


def as_json(document: Mapping[str, Any]) -> str:
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def write_files(folder: Path, contents: Mapping[str, str | bytes], overwrite: bool = True) -> None:
    for name, content in contents.items():
        with atomic_file(folder / name, overwrite) as temporary:
            temporary.write_bytes(content.encode() if isinstance(content, str) else content)
