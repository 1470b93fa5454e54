"""Find the recordings in a folder."""

import os
from collections.abc import Callable
from pathlib import Path

from loudar_jax.errors import LoudarError

AUDIO_SUFFIXES = frozenset(
    f".{suffix}"
    for family in (
        "wav wave bwf rf64 w64 flac aif aiff aifc caf au snd wv ape",
        "ogg oga opus mp3 mp2 m4a m4b mp4 aac webm mka wma amr 3gp ac3",
    )
    for suffix in family.split()
)


def find_audio(folder: Path | str, skip: Callable[[Path], bool] = lambda subfolder: False) -> list[Path]:
    """Every file under `folder` with an audio extension, sorted. Hidden files and folders are passed over.

    Links are followed, except those that lead back to a folder above them.
    """
    return sorted(_walk(Path(folder), skip, frozenset()))


def _walk(folder: Path, skip: Callable[[Path], bool], above: frozenset[str]) -> list[Path]:
    real = os.path.realpath(folder)
    if real in above:
        return []
    try:
        entries = [entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX"))]
    except OSError as error:
        raise LoudarError(f"{folder}: cannot list ({error.strerror}). Check the path and its permissions.") from error
    found = []
    for entry in entries:
        if entry.is_dir():
            found += [] if skip(entry) else _walk(entry, skip, above | {real})
        elif entry.suffix.lower() in AUDIO_SUFFIXES:
            found.append(entry)
    return found
