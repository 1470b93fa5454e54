"""The last line of an output's comment tag says what it was made from, so that a second run can skip it.

The tag is renamed into place together with the audio: no record can claim a file that is not whole.
"""

import hashlib
import re
from pathlib import Path
from typing import NamedTuple

from loudar_jax.audio.metadata.carrying import read_metadata
from loudar_jax.audio.reading import probe
from loudar_jax.errors import LoudarError, explaining
from loudar_jax.storage.digests import code_digest

_PREFIX = "Restored by loudar-jax, stamp v2"
_STAMP = re.compile(re.escape(_PREFIX) + r" ([0-9a-f]{32}) code ([0-9a-f]{12})")


class Stamp(NamedTuple):
    made_from: str  # the input, the prior and the settings
    code: str

    def __str__(self) -> str:
        return f"{_PREFIX} {self.made_from} code {self.code}"


def make_stamp(source: Path, fingerprint: str, seed: int, strength: float) -> Stamp:
    with explaining(source, "read"), source.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(f"{fingerprint} {int(seed)} {float(strength)}".encode())
    return Stamp(digest.hexdigest()[:32], code_digest())


def read_stamp(path: Path) -> Stamp | None:
    """Read the stamp of an audio file or a report. None if it has none, or is damaged or absent."""
    try:
        if path.suffix == ".html":
            with path.open("rb") as page:
                text = page.read(1024).decode(errors="replace")
        else:
            info = probe(path)
            tags = {} if info.truncated else read_metadata(path, info.rate).tags
            text = tags.get("description", "") + tags.get("comment", "")  # The first is an Ogg's comment.
    except (LoudarError, OSError):
        return None
    found = _STAMP.findall(text)  # The input may have had one of its own.
    return Stamp(*found[-1]) if found else None


def why_unfinished(found: Stamp | None, wanted: Stamp) -> str:
    """Say why an existing output is not this run's result. It is never replaced unasked, as it may be edited."""
    if found is None:
        return "exists"
    if found.code == wanted.code:
        return "was made from another input, prior or settings"
    # Another version may also hash the same prior differently, so nothing more can be told.
    return "was made by another version of loudar-jax, and may have been edited since"
