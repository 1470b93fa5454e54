"""Hashes of files, of plain values, and of the package's own source."""

import hashlib
import json
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_NO_PART_IN_RESTORING = ("checking", "cli", "effects", "evaluation", "training")


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_of(content: object) -> str:
    """Hash a value by way of JSON. The result is safe as a file name, whatever a bucket's key holds."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:24]


@cache
def code_digest(package: Path = _PACKAGE) -> str:
    """Hash the source that restoring uses, since an install from git keeps its version through many changes."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("[!.]*.py")):
        if name.partition("/")[0] not in _NO_PART_IN_RESTORING:
            digest.update(name.encode() + b"\0" + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
