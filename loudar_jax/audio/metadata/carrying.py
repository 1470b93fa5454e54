"""Read a file's metadata, and add it to another file, whatever their formats."""

import shutil
from collections.abc import Callable, Iterable
from itertools import accumulate
from pathlib import Path
from typing import IO

from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.metadata import apple, general, id3, mp4, riff, xiph
from loudar_jax.audio.metadata.model import Metadata
from loudar_jax.audio.spans import Data, Excerpt, Span, mapped
from loudar_jax.errors import explaining

_READERS: dict[bytes, Callable[[Data, int, int], Metadata]] = {
    **dict.fromkeys((b"RIFF", b"RF64", b"BW64", b"riff"), riff.read),
    b"FORM": apple.read_aiff,
    b"caff": apple.read_caf,
    b"fLaC": xiph.read_flac,
    b"OggS": xiph.read_ogg,
}
_WRITERS: dict[str, Callable[[Data, Metadata, AudioInfo], Iterable[bytes | Span]]] = {
    **dict.fromkeys(("WAV", "WAVEX", "RF64", "W64"), riff.embed),
    "AIFF": apple.embed_aiff,
    "CAF": apple.embed_caf,
    "FLAC": xiph.embed_flac,
    "OGG": xiph.embed_ogg,
    "MP3": id3.embed,
    "M4A": mp4.embed,
}
# These hold their metadata ahead of the samples, and libsndfile refuses them if there is much of it.
_SMALL_HEADERS, _SMALL_HEADER_BYTES = ("W64", "CAF"), 20_000
_COPIED_AT_ONCE = 1 << 20


def read_metadata(path: Path, rate: int, track: int | None = None) -> Metadata:
    """Read a file's tags, cue points and pictures. Positions count samples at `rate`."""
    with explaining(path, "read"), mapped(path) as data:
        start = id3.content_start(data)
        head, found = data[start : start + 12], Metadata()
        if head[:4] in _READERS and head[8:] != b"AVI ":
            found = _READERS[head[:4]](data, start, rate)
        if not found.family:
            found = mp4.read(data, start, rate) if head[4:8] == b"ftyp" else found
            with Excerpt(path, [Span(start, len(data))]) as content:
                found = found.completed_by(general.read(content, rate, number=track))
        in_front = id3.read(data[:start], rate)
    # An MP3's other tag, at its end, holds the same texts cut to 30 letters.
    return found.completed_by(in_front) if found.family else in_front.completed_by(found)


def add_metadata(path: Path, metadata: Metadata, info: AudioInfo, scratch: IO[bytes]) -> None:
    """Rewrite a file that the encoder has just made, by way of `scratch`. `info.comment` joins the comment."""
    if info.encoding.container not in _WRITERS:
        return
    if info.encoding.container not in ("FLAC", "OGG"):
        metadata = _with_description_as_comment(metadata)
    if info.encoding.container in _SMALL_HEADERS:
        metadata = _small(metadata)
    scratch.seek(0)
    with mapped(path) as data, path.open("rb") as file:
        for piece in _WRITERS[info.encoding.container](data, metadata, info):
            if isinstance(piece, Span):
                file.seek(piece.start)
                for at in range(*piece, _COPIED_AT_ONCE):
                    scratch.write(file.read(min(_COPIED_AT_ONCE, piece.stop - at)))
            else:
                scratch.write(piece)
    scratch.truncate()
    scratch.seek(0)
    with path.open("wb") as file:
        shutil.copyfileobj(scratch, file, _COPIED_AT_ONCE)


def _with_description_as_comment(metadata: Metadata) -> Metadata:
    """Rename the description tag, under which FFmpeg writes a comment in FLAC and Ogg."""
    if metadata.family != "xiph" or metadata.tags.keys() & {"comment", "time_reference"}:
        return metadata
    return metadata._replace(tags={"comment" if k == "description" else k: v for k, v in metadata.tags.items()})


def _small(metadata: Metadata) -> Metadata:
    """Shrink the metadata to fit a small header: drop the pictures, and then the largest items."""
    tags, items = dict(metadata.tags), [item for item in metadata.items if item[0].lower() != b"id3 "]
    while sum(len(f"{name}{value}".encode()) + 16 for name, value in tags.items()) > _SMALL_HEADER_BYTES // 2:
        del tags[max(tags, key=lambda name: len(tags[name]))]
    while sum(len(content) + 32 for _, content in items) > _SMALL_HEADER_BYTES:
        items.remove(max(items, key=lambda item: len(item[1])))
    room = accumulate(40 + len(cue.label.encode()) for cue in metadata.cues)
    cues = tuple(cue for cue, used in zip(metadata.cues, room, strict=True) if used <= _SMALL_HEADER_BYTES // 2)
    return metadata._replace(tags=tags, cues=cues, items=tuple(items), pictures=(), id3=b"")


def not_held(metadata: Metadata, container: str) -> list[str]:
    """Name the kinds of metadata that this container cannot store."""
    held = Metadata() if container == "AU" else _small(metadata) if container in _SMALL_HEADERS else metadata
    kinds = {
        "timecode": "time_reference" in metadata.tags.keys() - held.tags.keys(),
        "longest tags" if held.tags else "tags": held.tags != metadata.tags,
        "last cue points" if held.cues else "cue points": held.cues != metadata.cues,
        "pictures": held.pictures != metadata.pictures,
        "channel mask": metadata.channel_mask not in (None, 0, 3, 4) and container in ("AU", "OGG", "MP3", "M4A"),
    }
    return [kind for kind, is_lost in kinds.items() if is_lost]
