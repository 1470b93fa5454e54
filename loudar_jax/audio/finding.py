"""Find the recordings in a folder."""

import os
from collections.abc import Callable
from pathlib import Path

from loudar_jax.errors import LoudarError

AUDIO_SUFFIXES = frozenset(
    f".{suffix}"
    for family in (
        "wav wave bwf rf64 w64 flac aif aiff aifc caf au snd wv ape tta",
        "ogg oga opus spx mp3 mp2 mpga m4a m4b m4r mp4 aac adts webm weba mka wma amr 3gp 3ga ac3 eac3 ec3",
    )
    for suffix in family.split()
)
VIDEO_SUFFIXES = frozenset(
    f".{suffix}"
    for family in ("mov qt m4v 3g2 mkv avi wmv asf flv f4v ogv", "mts m2ts m2t ts mpg mpeg vob mxf dv")
    for suffix in family.split()
)


def find_audio(folder: Path | str, skip: Callable[[Path], bool] = lambda subfolder: False) -> list[Path]:
    """Those of `find_files` that have an audio extension."""
    return [path for path in find_files(folder, skip) if path.suffix.lower() in AUDIO_SUFFIXES]


def find_files(folder: Path | str, skip: Callable[[Path], bool] = lambda subfolder: False) -> list[Path]:
    """Every file under `folder`, sorted. Hidden files and folders are passed over.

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
        else:
            found.append(entry)
    return found
