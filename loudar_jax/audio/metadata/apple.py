"""Read and write the metadata of AIFF and CAF."""

import struct
from collections.abc import Iterator, Sequence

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
)
from loudar_jax.audio.spans import Data, Span, big

AIFF, CAF = Layout("big"), Layout("big", 8, 1)
# What the encoder writes, padding, and peaks of the old samples.
_AIFF_NOT_COPIED = {b"COMM", b"SSND", b"FVER", b"FLLR", b"PEAK", b"LGWV", b"ovwf", b"hash"}
_CAF_NOT_COPIED = {b"desc", b"data", b"pakt", b"kuki", b"free", b"peak", b"ovvw"}
_AIFF_TEXTS = {b"NAME": "title", b"AUTH": "artist", b"(c) ": "copyright", b"ANNO": "comment"}
_CAF_NAMES = {"comments": "comment", "track number": "track", "tracknumber": "track", "recorded date": "date"}
_LONGEST_AIFF_TEXT = 8_000  # libsndfile refuses a file with a longer one, so that goes in the ID3 tag alone
_BY_BITMAP = 1 << 16
_LAYOUT_MASKS = {113: 0x7, 108: 0x33, 115: 0x107, 117: 0x37, 121: 0x3F}  # the named layouts that are in WAV's order
_MARKER = struct.Struct(">4xdI12x")


def read_aiff(data: Data, start: int, rate: int) -> Metadata:
    items = AIFF.items(data, start + 12, _AIFF_NOT_COPIED)
    chunks = dict(items)
    tags = gather((_AIFF_TEXTS[name], text_of(content)) for name, content in items if name in _AIFF_TEXTS)
    cues, mask = tuple(_aiff_cues(chunks.get(b"MARK", b""))), _mask(chunks.get(b"CHAN", b""))
    unknown = names_of(items, {*_AIFF_TEXTS, b"MARK", b"CHAN", b"ID3 ", b"id3 "})
    found = Metadata(tags, cues, channel_mask=mask, family="aiff", items=tuple(items), unknown=unknown)
    return found.completed_by(id3.read(chunks.get(b"ID3 ") or chunks.get(b"id3 ", b""), rate))


def embed_aiff(data: Data, metadata: Metadata, info: AudioInfo) -> Pieces:
    fresh, tags, mask = dict(AIFF.walk(data, 12)), metadata.tags, metadata.channel_mask
    new = [(name, tags[tag].encode()) for name, tag in _AIFF_TEXTS.items() if tag in tags]
    new += [(b"MARK", _aiff_markers(metadata.cues))] if metadata.cues else []
    new += [(b"CHAN", _channel_layout(mask))] if mask else []
    own = [item for item in metadata.items_of("aiff") if item[0].upper() != b"ID3 "]
    items = stamped(own + [item for item in new if item[0] not in dict(own)], b"ANNO", info.comment)
    too_long = {name for name, text in items if name in _AIFF_TEXTS and len(text) > _LONGEST_AIFF_TEXT}
    items = [item for item in items if item[0] not in too_long]
    if too_long or metadata.id3_frames or metadata.pictures or tags.keys() - _AIFF_TEXTS.values():
        items.append((b"ID3 ", id3.build(metadata, info, info.comment)))
    head = [(name, data[a:b]) for name, (a, b) in fresh.items() if name in (b"FVER", b"COMM")]
    head += [item for item in items if item[0] == b"CHAN"]
    tail = [item for item in items if item[0] != b"CHAN"]
    body = [data[8:12], AIFF.pack(head), *AIFF.wrap(b"SSND", fresh[b"SSND"]), AIFF.pack(tail)]
    return [b"FORM" + struct.pack(">I", size_of(body)), *body]


def _aiff_cues(content: bytes) -> Iterator[Cue]:
    at = 2
    for _ in range(big(content[:2])):
        if at + 7 > len(content):
            return
        length = content[at + 6]
        yield Cue(big(content[at + 2 : at + 6]), text_of(content[at + 7 : at + 7 + length]))
        at += 7 + length + (length + 1) % 2


def _aiff_markers(cues: Sequence[Cue]) -> bytes:
    markers = []
    for number, cue in enumerate([cue for cue in cues if cue.position < 2**32][: 2**15 - 1], 1):
        label = shortened(cue.label, 255)
        markers.append(struct.pack(">HIB", number, cue.position, len(label)) + label + bytes((len(label) + 1) % 2))
    return struct.pack(">H", len(markers)) + b"".join(markers)


def read_caf(data: Data, start: int, rate: int) -> Metadata:
    items = CAF.items(data, start + 8, _CAF_NOT_COPIED)
    chunks = dict(items)
    pairs = ((text_of(name).lower(), text_of(value)) for name, value in _caf_entries(items))
    tags = gather((_CAF_NAMES.get(name, name), value) for name, value in pairs if name != "encoder")
    cues = tuple(_caf_cues(chunks.get(b"mark", b""), chunks.get(b"strg", b"")))
    mask, unknown = _mask(chunks.get(b"chan", b"")), names_of(items, {b"info", b"mark", b"strg", b"chan"})
    return Metadata(tags, cues, channel_mask=mask, family="caf", items=tuple(items), unknown=unknown)


def embed_caf(data: Data, metadata: Metadata, info: AudioInfo) -> Pieces:
    own = metadata.items_of("caf")
    entries = _caf_entries(own) or [(name.encode(), value.encode()) for name, value in metadata.tags.items()]
    entries = stamped(entries, b"comments" if b"comments" in dict(entries) else b"comment", info.comment)
    texts = struct.pack(">I", len(entries)) + b"".join(name + b"\0" + value + b"\0" for name, value in entries)
    items = [item for item in own if item[0] != b"info"] + [(b"info", texts)] * bool(entries)
    if not own:
        items += [(b"chan", _channel_layout(metadata.channel_mask))] if metadata.channel_mask else []
        items += _caf_markers(metadata.cues) if metadata.cues else []
    # Ahead of the samples: a reader may take all that follows them for more of them.
    samples = next(span for name, span in CAF.walk(data, 8) if name == b"data").start - 12
    replaced = {b"free", b"peak", *dict(items)}
    return [data[:8], CAF.pack(CAF.items(data[:samples], 8, replaced) + items), Span(samples, len(data))]


def _caf_entries(items: Sequence[Item]) -> list[Item]:
    content = dict(items).get(b"info", b"")
    texts = content[4:].split(b"\0")
    return list(zip(texts[::2], texts[1::2], strict=False))[: big(content[:4])]


def _caf_cues(markers: bytes, strings: bytes) -> Iterator[Cue]:
    texts = 4 + 12 * big(strings[:4])
    entries = (strings[at : at + 12] for at in range(4, min(texts, len(strings)), 12))
    offsets = {big(entry[:4]): texts + big(entry[4:]) for entry in entries}
    for at in range(8, len(markers) - _MARKER.size + 1, _MARKER.size)[: big(markers[4:8])]:
        position, name = _MARKER.unpack_from(markers, at)
        if 0 <= position < 2**53:
            yield Cue(round(position), text_of(strings[offsets.get(name, len(strings)) :]))


def _caf_markers(cues: Sequence[Cue]) -> list[Item]:
    markers, entries, texts = struct.pack(">II", 0, len(cues)), struct.pack(">I", len(cues)), b""
    for number, cue in enumerate(cues, 1):
        markers += _MARKER.pack(cue.position, number)
        entries += struct.pack(">Iq", number, len(texts))
        texts += cue.label.encode() + b"\0"
    return [(b"mark", markers), (b"strg", entries + texts)]


def _mask(layout: bytes) -> int | None:
    return big(layout[4:8]) if big(layout[:4]) == _BY_BITMAP else _LAYOUT_MASKS.get(big(layout[:2]))


def _channel_layout(mask: int) -> bytes:
    return struct.pack(">III", _BY_BITMAP, mask, 0)
