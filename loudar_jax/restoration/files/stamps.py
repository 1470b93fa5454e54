"""An output's comment tag says what it was made from, so that a second run can skip it.

The tag is renamed into place together with the audio: no record can claim a file that is not whole.
"""

import hashlib
import re
from pathlib import Path

from loudar_jax.audio.reading import probe
from loudar_jax.errors import LoudarError

_PREFIX = "Restored by loudar-jax, stamp v1 "
_STAMP = re.compile(re.escape(_PREFIX) + "[0-9a-f]{32}")


def make_stamp(source: Path, fingerprint: str, seed: int, strength: float) -> str:
    try:
        with source.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
    except OSError as error:
        raise LoudarError(f"{source}: cannot read ({error.strerror}). Check its permissions.") from error
    digest.update(f"{fingerprint} {int(seed)} {float(strength)}".encode())
    return _PREFIX + digest.hexdigest()[:32]


def read_stamp(path: Path) -> str | None:
    """Of an audio file or a report. None if it has no stamp, or is damaged or absent."""
    try:
        if path.suffix == ".html":
            with path.open("rb") as page:
                text = page.read(1024).decode(errors="replace")
        else:
            info = probe(path)
            text = "" if info.truncated else info.comment
    except (LoudarError, OSError):
        return None
    found = _STAMP.search(text)
    return found[0] if found else None
