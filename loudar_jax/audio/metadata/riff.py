"""Read and write the metadata of WAV, RF64 and Wave64: tags, the broadcast extension's timecode, and cue points."""

import struct
from collections.abc import Iterator, Mapping, Sequence

from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.metadata import id3
from loudar_jax.audio.metadata.chunks import Layout
from loudar_jax.audio.metadata.model import (
    Cue,
    Item,
    Metadata,
    Pieces,
    gather,
    names_of,
    shortened,
    size_of,
    stamped,
    text_of,
    whole_number,
)
from loudar_jax.audio.spans import Data, little

_WAVE64 = Layout("little", 8, 8, bytes.fromhex("f3acd3118cd100c04f8edb8a"))
# Wave64's own place for tags: a count, and then INFO's entries in UTF-16.
_SUMMARY_LIST, _SUMMARY = bytes.fromhex("bc945f925a52d21186dc00c04f8edb8a"), Layout("little", alignment=1)
# The encoder writes the first kind. The rest are padding, or peaks, checksums and signatures of the old samples.
_NOT_COPIED = {b"fmt ", b"data", b"fact", b"ds64", b"JUNK", b"junk", b"PAD ", b"FLLR", b"filr", b"Fake"}
_NOT_COPIED |= {b"PEAK", b"levl", b"ovwf", b"DGDA", b"LGWV", b"MD5 ", b"C2PA"}
_KNOWN = {b"fmt ", b"bext", b"iXML", b"cue ", b"LIST", b"id3 ", b"ID3 "}
_INFO = {
    b"INAM": "title",
    b"IART": "artist",
    b"IPRD": "album",
    b"ICRD": "date",
    b"IGNR": "genre",
    b"ICMT": "comment",
    b"ICOP": "copyright",
    b"IPRT": "track",
    b"ITRK": "track",
    b"ITCH": "encoded_by",
    b"ILNG": "language",
    b"IENG": "engineer",
    b"IKEY": "keywords",
    b"ISBJ": "subject",
}
_EXTENSIBLE = b"\xfe\xff"
_PLAIN_SUBFORMAT = bytes.fromhex("000000001000800000aa00389b71")  # B-format has another, which says that it is one

RIFF = Layout("little")
_TEXTS = {
    "description": slice(0, 256),
    "originator": slice(256, 288),
    "originator_reference": slice(288, 320),
    "origination_date": slice(320, 330),
    "origination_time": slice(330, 338),
}
_TIME, _HISTORY = slice(338, 346), 602
_BEXT_TAGS = {*_TEXTS, "time_reference", "coding_history"}


def structure(data: Data, start: int) -> tuple[Layout, int, int | None]:
    """The layout, where the first chunk starts, and RF64's size of the samples."""
    if data[start : start + 4] == b"riff":
        return _WAVE64, start + 40, None
    is_large = data[start + 12 : start + 16] == b"ds64" and data[start : start + 4] != b"RIFF"
    return RIFF, start + 12, little(data[start + 28 : start + 36]) if is_large else None


def read(data: Data, start: int, rate: int) -> Metadata:
    layout, first, data_size = structure(data, start)
    items = layout.items(data, first, _NOT_COPIED - {b"fmt "}, data_size)
    if _SUMMARY_LIST in dict(items) and not _list(items, b"INFO"):
        items.append((b"LIST", b"INFO" + RIFF.pack(_from_summary(dict(items)[_SUMMARY_LIST]))))
    return interpret([item for item in items if item[0] != _SUMMARY_LIST], rate)


def _from_summary(content: bytes) -> Iterator[Item]:
    for name, text in _SUMMARY.items(content, 4):
        yield name, text.decode("utf-16-le", errors="replace").partition("\0")[0].encode() + b"\0"


def _as_summary(entries: Sequence[Item]) -> bytes:
    texts = [(name, f"{text_of(text)}\0".encode("utf-16-le")) for name, text in entries]
    return struct.pack("<I", len(texts)) + _SUMMARY.pack(texts)


def interpret(items: Sequence[Item], rate: int) -> Metadata:
    chunks = dict(items)
    entries = dict(_list(items, b"INFO"))
    tags = gather((_INFO[name], text_of(content)) for name, content in entries.items() if name in _INFO)
    unknown = names_of(items, _KNOWN) + names_of(entries.items(), {*_INFO, b"ISFT"})  # that is the encoder's name
    tags |= read_bext(chunks.get(b"bext", b"")) | gather([("ixml", text_of(chunks.get(b"iXML", b"")))])
    form = chunks.get(b"fmt ", b"")
    mask = little(form[20:24]) if form.startswith(_EXTENSIBLE) and len(form) >= 40 else None
    cues = read_cues(chunks.get(b"cue ", b""), _list(items, b"adtl"))
    found = Metadata(tags, cues, channel_mask=mask, family="riff", items=tuple(items), unknown=unknown)
    return found.completed_by(id3.read(chunks.get(b"id3 ") or chunks.get(b"ID3 ", b""), rate))


def _list(items: Sequence[Item], kind: bytes) -> list[Item]:
    return [
        item for name, content in items if (name, content[:4]) == (b"LIST", kind) for item in RIFF.items(content, 4)
    ]


def embed(data: Data, metadata: Metadata, info: AudioInfo) -> Pieces:
    layout, first, data_size = structure(data, 0)
    fresh = dict(layout.walk(data, first, data_size))
    kept = [item for item in _chunks(metadata, info) if len(item[0]) == 4 or layout is _WAVE64]
    head = [(name, data[a:b]) for name, (a, b) in fresh.items() if name in (b"fmt ", b"fact")]
    head[0] = b"fmt ", _format(head[0][1], metadata)
    # Recorders put these ahead of the samples, and some editors look no further. In RF64, libsndfile loses its way
    # after a chunk of odd size.
    early = [item for item in kept if item[0] in (b"bext", b"iXML") and (data_size is None or len(item[1]) % 2 == 0)]
    # FFmpeg shows the later of the comment and bext's description, and the stamp alone should not hide that.
    texts = list(_info_list(metadata, info.comment))
    if layout is _WAVE64 and texts:
        texts = [(_SUMMARY_LIST, _as_summary(_list(texts, b"INFO")))]
    head += early + texts if metadata.comment else texts + early
    tail = [item for item in kept if item not in early]
    samples = layout.wrap(b"data", fresh[b"data"])
    if layout is _WAVE64:  # libsndfile takes all that follows its samples, even padding, for more of them
        body = [layout.pack(head + tail), *samples[:2]]
        return [data[:16] + struct.pack("<Q", first + size_of(body)) + data[24:40], *body]
    body = [layout.pack(head), *samples, layout.pack(tail)]
    size = first + size_of(body)
    if data_size is None:
        return [struct.pack("<4sI4s", b"RIFF", size - 8, b"WAVE"), *body]
    sizes = RIFF.pack([(b"ds64", struct.pack("<Q", size + 28) + data[28:44] + bytes(4))])
    body[1] = b"data\xff\xff\xff\xff"
    return [data[:12] + sizes, *body]


def _format(form: bytes, metadata: Metadata) -> bytes:
    if metadata.channel_mask is None:
        return form
    original = dict(metadata.items_of("riff")).get(b"fmt ", b"")
    kind = form[24:26] if form.startswith(_EXTENSIBLE) else form[:2]
    subformat = original[26:40] if original.startswith(_EXTENSIBLE) and len(original) >= 40 else _PLAIN_SUBFORMAT
    return (
        _EXTENSIBLE + form[2:16] + b"\x16\0" + form[14:16] + struct.pack("<I", metadata.channel_mask) + kind + subformat
    )


def _chunks(metadata: Metadata, info: AudioInfo) -> Iterator[Item]:
    """Yield the source's own chunks, and new ones for metadata that it stored in another form."""
    own = metadata.items_of("riff")
    yield from (item for item in own if item[0] not in _NOT_COPIED and (item[0], item[1][:4]) != (b"LIST", b"INFO"))
    names = {name.lower() for name, _ in own}
    if b"bext" not in names:
        yield from build_bext(metadata.tags)
    if b"ixml" not in names and "ixml" in metadata.tags:
        yield b"iXML", metadata.tags["ixml"].encode()
    if b"cue " not in names:
        yield from build_cues(metadata.cues)
    placed = {*_INFO.values(), "ixml", *(_BEXT_TAGS if own or "time_reference" in metadata.tags else ())}
    if b"id3 " not in names and (metadata.id3_frames or metadata.pictures or metadata.tags.keys() - placed):
        yield b"id3 ", id3.build(metadata._replace(cues=()), info)


def _info_list(metadata: Metadata, stamp: str) -> Iterator[Item]:
    entries = _list(metadata.items_of("riff"), b"INFO")
    present = {_INFO.get(name) for name, _ in entries}
    names = {tag: name for name, tag in _INFO.items() if tag not in present}
    entries += [(names[tag], value.encode()) for tag, value in metadata.tags.items() if tag in names]
    if entries := stamped(entries, b"ICMT", stamp):
        yield b"LIST", b"INFO" + RIFF.pack((name, text.removesuffix(b"\0") + b"\0") for name, text in entries)


def read_bext(content: bytes) -> dict[str, str]:
    fields = {**_TEXTS, "coding_history": slice(_HISTORY, None)}
    time = str(little(content[_TIME])) if len(content) >= _TIME.stop else ""
    return gather([*((name, text_of(content[place])) for name, place in fields.items()), ("time_reference", time)])


def build_bext(tags: Mapping[str, str]) -> Iterator[Item]:
    """Yield a bext chunk if the tags hold a timecode. A zero there would place the take at midnight."""
    if (time := whole_number(tags.get("time_reference", ""))) is None:
        return
    content = bytearray(_HISTORY)
    for name, place in _TEXTS.items():
        size = place.stop - place.start
        content[place] = shortened(tags.get(name, ""), size).ljust(size, b"\0")
    content[_TIME] = time.to_bytes(8, "little")
    yield b"bext", bytes(content) + tags.get("coding_history", "").encode()


def read_cues(points: bytes, notes: Sequence[Item]) -> tuple[Cue, ...]:
    """Parse the `cue ` chunk, with labels and lengths from the items of the `adtl` list."""
    labels = {content[:4]: text_of(content[4:]) for name, content in notes if name == b"labl"}
    lengths = {content[:4]: little(content[4:8]) for name, content in notes if name == b"ltxt"}
    records = [points[at : at + 24] for at in range(4, len(points) - 23, 24)][: little(points[:4])]
    return tuple(Cue(little(each[20:]), labels.get(each[:4], ""), lengths.get(each[:4], 0)) for each in records)


def build_cues(cues: Sequence[Cue]) -> Iterator[Item]:
    points, notes = [], []
    for number, (position, label, length) in enumerate((cue for cue in cues if cue.position < 2**32), 1):
        points.append(struct.pack("<II4s8xI", number, position, b"data", position))
        if label:
            notes.append((b"labl", struct.pack("<I", number) + label.encode() + b"\0"))
        if length:
            notes.append((b"ltxt", struct.pack("<II4s8x", number, length, b"rgn ")))
    if points:
        yield b"cue ", struct.pack("<I", len(points)) + b"".join(points)
    if notes:
        yield b"LIST", b"adtl" + RIFF.pack(notes)
