"""Find the recordings in a folder."""

import os
from collections.abc import Callable, Iterator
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
    """The files under `folder` that have an audio extension."""
    return [path for path in find_files(folder, skip) if path.suffix.lower() in AUDIO_SUFFIXES]


def find_files(
    folder: Path | str,
    skip: Callable[[Path], bool] = lambda subfolder: False,
    on_unreadable: Callable[[Path, LoudarError], None] | None = None,
) -> list[Path]:
    """Every file under `folder`, sorted. Hidden files and folders are passed over.

    Links are followed, except those that lead back to a folder above them. A folder that cannot be read raises, unless
    `on_unreadable` takes it.
    """

    def walk(folder: Path, above: frozenset[str]) -> Iterator[Path]:
        if (real := os.path.realpath(folder)) in above:
            return
        try:
            entries = [entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX"))]
            for entry in entries[:1]:  # a folder may be listed, and yet not be entered
                entry.lstat()
        except OSError as error:
            failure = LoudarError(f"{folder}: cannot list ({error.strerror}). Check the path and its permissions.")
            if on_unreadable is None:
                raise failure from error
            on_unreadable(folder, failure)
            return
        for entry in entries:
            if not os.path.isdir(entry):  # noqa: PTH112 (it does not raise)
                yield entry
            elif not skip(entry):
                yield from walk(entry, above | {real})

    return sorted(walk(Path(folder), frozenset()))
