"""Read a file's metadata, and add it to another file, whatever their formats."""

from collections.abc import Callable, Iterable
from itertools import accumulate
from pathlib import Path

from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.metadata import apple, general, id3, mp4, riff, xiph
from loudar_jax.audio.metadata.model import Metadata
from loudar_jax.audio.spans import Data, Excerpt, Span, mapped
from loudar_jax.errors import explaining
from loudar_jax.storage.atomic import temporary_path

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
        found = mp4.read(data, start, rate) if head[4:8] == b"ftyp" else found
        if found.family not in ("riff", "aiff", "caf"):
            with Excerpt(path, Span(start, len(data))) as content:
                other = general.read(content, rate, number=track)
            is_xiph = found.family in ("flac", "ogg")
            found = found.completed_by(Metadata(cues=other.cues, pictures=other.pictures) if is_xiph else other)
        in_front = id3.read(data[:start], rate)
    # An MP3's other tag, at its end, holds the same texts cut to 30 letters.
    return found.completed_by(in_front) if found.family else in_front.completed_by(found)


def add_metadata(path: Path, metadata: Metadata, info: AudioInfo) -> None:
    """Rewrite a file that the encoder has just made. `info.comment` joins the comment."""
    container = info.encoding.container
    if container not in (*_WRITERS, "OGG"):
        return
    if container not in ("FLAC", "OGG"):
        metadata = _with_description_as_comment(metadata)
    if container in _SMALL_HEADERS:
        metadata = _small(metadata)
    with temporary_path(path.with_suffix(".tagged")) as tagged:
        (xiph.copy_ogg if container == "OGG" else _copy_in_pieces)(path, tagged, metadata, info)
        tagged.replace(path)


def _copy_in_pieces(source: Path, target: Path, metadata: Metadata, info: AudioInfo) -> None:
    with mapped(source) as data, source.open("rb") as old, target.open("wb") as new:
        for piece in _WRITERS[info.encoding.container](data, metadata, info):
            if isinstance(piece, Span):
                old.seek(piece.start)
                for at in range(*piece, _COPIED_AT_ONCE):
                    new.write(old.read(min(_COPIED_AT_ONCE, piece.stop - at)))
            else:
                new.write(piece)


def _with_description_as_comment(metadata: Metadata) -> Metadata:
    """Rename the description tag, under which FFmpeg writes a comment in FLAC and Ogg."""
    if metadata.family not in ("flac", "ogg") or metadata.tags.keys() & {"comment", "time_reference"}:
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
    return metadata._replace(tags=tags, cues=cues, items=tuple(items), pictures=(), id3_frames=())
