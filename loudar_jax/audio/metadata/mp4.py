"""Read and write the metadata of M4A, as iTunes stores it."""

import struct
from collections.abc import Iterable, Iterator

from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.metadata.model import LARGEST_ITEM, Item, Metadata, Pieces, shortened, whole_number, with_stamp
from loudar_jax.audio.spans import Data, Span, big

_ATOMS = {
    "title": b"\xa9nam",
    "artist": b"\xa9ART",
    "album_artist": b"aART",
    "album": b"\xa9alb",
    "date": b"\xa9day",
    "genre": b"\xa9gen",
    "composer": b"\xa9wrt",
    "grouping": b"\xa9grp",
    "lyrics": b"\xa9lyr",
    "copyright": b"cprt",
    "description": b"desc",
}
_OUTSIDE_THE_LIST = ("creation_time", "location", "time_reference")  # FFmpeg finds these elsewhere in a movie
_COUNTS = {"track": b"trkn", "disc": b"disk"}
_COMMENT, _ENCODER = b"\xa9cmt", b"\xa9too"
_BINARY, _TEXT, _JPEG, _PNG = 0, 1, 13, 14
_MOST_CHAPTERS = 255


def read(data: Data, start: int, rate: int) -> Metadata:
    """Collect the items as they are stored. `general.read` interprets them."""
    span = Span(start, len(data))
    for name in (b"moov", b"udta", b"meta", b"ilst"):
        span = dict(_atoms(data, span)).get(name, Span(0, 0))
        span = span._replace(start=span.start + 4 * (name == b"meta"))
    items = ((name, data[a:b]) for name, (a, b) in _atoms(data, span) if b - a <= LARGEST_ITEM)
    # A name that starts with a zero is an index into QuickTime's table of keys, and means nothing without it.
    kept = (item for item in items if item[0][0] and item[0] != _ENCODER and b"iTunSMPB" not in item[1][:64])
    return Metadata(family="mp4", items=tuple(kept))


def embed(data: Data, metadata: Metadata, info: AudioInfo) -> Pieces:
    own = metadata.items_of("mp4")
    stored = b"".join(content for name, content in own if name == b"----")
    apart = {k: v for k, v in metadata.tags.items() if k.startswith(_OUTSIDE_THE_LIST) and k.encode() not in stored}
    items = [item for item in (*own, *_new_items(Metadata(apart) if own else metadata)) if item[0] != _COMMENT]
    if comment := with_stamp(metadata.comment.encode(), info.comment):
        items.append((_COMMENT, _value(_TEXT, comment)))
    tags = bytes(4) + _pack([(b"hdlr", bytes(8) + b"mdirappl" + bytes(9)), (b"ilst", _pack(items))])
    # The encoder writes the movie's atom last, so that its growth moves no sample.
    movie = dict(_atoms(data, Span(0, len(data))))[b"moov"]
    children = [(name, data[a:b]) for name, (a, b) in _atoms(data, movie) if name != b"udta"]
    children.append((b"udta", _pack([(b"meta", tags), *_chapters(metadata, info)])))
    return [Span(0, movie.start - 8), _pack([(b"moov", _pack(children))])]


def _atoms(data: Data, within: Span) -> Iterator[tuple[bytes, Span]]:
    at = within.start
    while at + 8 <= within.stop:
        size, header = big(data[at : at + 4]), 8
        if size == 1:
            size, header = big(data[at + 8 : at + 16]), 16
        if not header <= size <= within.stop - at:
            return
        yield data[at + 4 : at + 8], Span(at + header, at + size)
        at += size


def _pack(atoms: Iterable[Item]) -> bytes:
    return b"".join(struct.pack(">I", 8 + len(content)) + name + content for name, content in atoms)


def _value(kind: int, content: bytes) -> bytes:
    return _pack([(b"data", struct.pack(">II", kind, 0) + content)])


def _new_items(metadata: Metadata) -> Iterator[Item]:
    for name, value in metadata.tags.items():
        number, total = (whole_number(text or "0") for text in value.partition("/")[::2])
        if name in _COUNTS and number is not None and total is not None and max(number, total) < 2**16:
            yield _COUNTS[name], _value(_BINARY, struct.pack(">2xHH2x", number, total))
        elif name in _ATOMS:
            yield _ATOMS[name], _value(_TEXT, value.encode())
        elif name != "comment":
            key = _pack([(b"mean", bytes(4) + b"com.apple.iTunes"), (b"name", bytes(4) + name.encode())])
            yield b"----", key + _value(_TEXT, value.encode())
    if metadata.pictures:
        yield b"covr", b"".join(_value(_PNG if each[1:4] == b"PNG" else _JPEG, each) for each in metadata.pictures)


def _chapters(metadata: Metadata, info: AudioInfo) -> Iterator[Item]:
    """Yield the cue points as a Nero chapter list, whose times are in units of 100 ns."""
    entries = []
    for cue in sorted(cue for cue in metadata.cues if cue.position <= info.frames)[:_MOST_CHAPTERS]:
        label = shortened(cue.label, 255)
        entries.append(struct.pack(">QB", round(cue.position * 10**7 / info.rate), len(label)) + label)
    if entries:
        yield b"chpl", b"\1" + bytes(7) + bytes([len(entries)]) + b"".join(entries)
