"""Writing the prior folder, without ever replacing what this run did not write."""

import hashlib
import itertools
import json
import shutil
from collections.abc import Callable
from pathlib import Path

from loudar_jax.errors import LoudarError
from loudar_jax.files import write_text

_RECEIPT = "exported.json"


def _digests(folder: Path) -> dict[str, str]:
    digests = {}
    for path in sorted(folder.rglob("*")):
        if path.is_file() and not path.name.startswith("."):
            with path.open("rb") as file:
                digests[path.relative_to(folder).as_posix()] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def check_output(output: Path, workspace: Path, overwrite: bool) -> None:
    """Allow a new or empty folder, this run's own untouched prior, or any prior if `overwrite` is set."""
    if not output.exists() or (output.is_dir() and not any(output.iterdir())):
        return
    if not (output / "prior.json").is_file():
        raise LoudarError(f"{output}: exists, and is not a prior. Choose another -o.")
    receipt = workspace / _RECEIPT
    if not overwrite and not (receipt.is_file() and receipt.read_text(encoding="utf-8") == _receipt(output)):
        raise LoudarError(
            f"{output}: holds a prior that this run did not write, or that has been edited. "
            "Choose another -o, or pass --overwrite."
        )


def _receipt(folder: Path) -> str:
    return json.dumps({"version": 1, "sha256": _digests(folder)}, indent=2) + "\n"


def export(output: Path, workspace: Path, write: Callable[[Path], None]) -> Path | None:
    """Put what `write(folder)` makes at `output`. Returns where a prior that was there has gone."""
    output = output.resolve()
    staged = output.with_name(f".{output.name}.new")
    retired = None
    try:
        shutil.rmtree(staged, ignore_errors=True)
        write(staged)
        receipt = _receipt(staged)
        if output.exists() and any(output.iterdir()):
            if _receipt(output) == receipt:
                shutil.rmtree(staged)
                write_text(workspace / _RECEIPT, receipt)
                return None
            names = (workspace / f"replaced-{number}" for number in itertools.count(1))
            retired = next(name for name in names if not name.exists())
            shutil.move(output, retired)
        write_text(workspace / _RECEIPT, receipt)
        staged.replace(output)
    except OSError as error:
        raise LoudarError(
            f"{output}: cannot write ({error.strerror}). Check its permissions and free space."
        ) from error
    return retired
