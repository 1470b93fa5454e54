"""Which version of the code is restoring. It imports no JAX."""

import hashlib
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_NO_PART_IN_RESTORING = ("checking", "cli", "effects", "evaluation", "training")


@cache
def code_digest(package: Path = _PACKAGE) -> str:
    """Hash the source that restoring uses, since an install from git keeps its version through many changes."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("[!.]*.py")):
        if name.partition("/")[0] not in _NO_PART_IN_RESTORING:
            digest.update(name.encode() + b"\0" + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
