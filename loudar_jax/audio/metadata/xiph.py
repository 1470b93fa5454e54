"""FLAC, Ogg Vorbis and Opus, which share one kind of comment."""

import base64
import binascii
import itertools
import re
import struct
from collections.abc import Iterator, Sequence

from loudar_jax.audio import ogg
from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.metadata import riff
from loudar_jax.audio.metadata.model import Cue, Item, Metadata, Pieces, gather, media_type, stamped, text_of
from loudar_jax.audio.spans import Data, Span, big, little

# FLAC's blocks. As items they go by these bytes, and a comment goes by its name, which is printable.
_APPLICATION, _COMMENTS, _CUE_SHEET, _PICTURE = b"\2", b"\4", b"\5", b"\6"
_LARGEST_BLOCK = 2**24 - 1
_NAMES = {"albumartist": "album_artist", "tracknumber": "track", "discnumber": "disc"}
_MASK, _COVER = "waveformatextensible_channel_mask", "metadata_block_picture"
_NAME = re.compile(rb"[ -<>-}]+")
_CHAPTER = re.compile(r"chapter\d+(name)?")
_TIME = re.compile(r"(\d{1,3}):(\d\d):(\d\d(?:\.\d{1,9})?)")
_HEADERS = {b"OpusTags": 2, b"\3vorbis": 3}  # how the packet of comments starts, and how many headers there are


def read_flac(data: Data, start: int, rate: int) -> Metadata:
    blocks = [(kind, data[a:b]) for kind, (a, b) in _blocks(data, start)]
    kept = [block for block in blocks if block[0] in (_APPLICATION, _CUE_SHEET, _PICTURE)]
    found = _interpret(_entries(dict(blocks).get(_COMMENTS, b"")) + kept, rate)
    # Recorders, and `flac --keep-foreign-metadata`, store a WAV's chunks one to a block.
    foreign = [(each[4:8], each[12:][: little(each[8:12])]) for _, each in kept if each.startswith(b"riff")]
    return found.completed_by(riff.interpret(foreign, rate))


def read_ogg(data: Data, start: int, rate: int) -> Metadata:
    packet = b"".join(itertools.islice(_packets(data, start), 1, 2))
    magic = next((magic for magic in _HEADERS if packet.startswith(magic)), None)
    return _interpret(_entries(packet[len(magic) :]), rate) if magic else Metadata()


def embed_flac(data: Data, metadata: Metadata, info: AudioInfo) -> Pieces:
    fresh = list(_blocks(data, 0))
    items = _items(metadata, info, as_blocks=True)
    comments = _pack_entries([item for item in items if _NAME.fullmatch(item[0])])
    blocks = [(b"\0", data[slice(*fresh[0][1])]), (_COMMENTS, comments)]
    blocks += [item for item in items if not _NAME.fullmatch(item[0])]
    blocks = [block for block in blocks if len(block[1]) <= _LARGEST_BLOCK]
    blocks[-1] = bytes([blocks[-1][0][0] | 0x80]), blocks[-1][1]
    header = b"".join(kind + len(content).to_bytes(3, "big") + content for kind, content in blocks)
    return [b"fLaC" + header, Span(fresh[-1][1].stop, len(data))]


def embed_ogg(data: Data, metadata: Metadata, info: AudioInfo) -> Iterator[bytes]:
    magic = b"OpusTags" if info.encoding.subtype == "OPUS" else b"\3vorbis"
    _, _, *setup = itertools.islice(_packets(data, 0), _HEADERS[magic])
    comments = magic + _pack_entries(_items(metadata, info, as_blocks=False)) + b"\1" * len(setup)
    pages, ended = ogg.pages(data), 1
    first, numbers = next(pages), itertools.count(1)
    while ended < _HEADERS[magic]:
        ended += sum(size < 255 for size in next(pages).lacing)
    yield data[slice(*first.span)]
    for packet in (comments, *setup):
        for at in range(0, len(packet) + 1, 255 * 255):
            body = packet[at : at + 255 * 255]
            lacing = (b"\xff" * (len(body) // 255) + bytes([len(body) % 255]))[:255]
            granule = 0 if lacing[-1] < 255 else 2**64 - 1  # the latter where no packet ends
            yield ogg.pack_page(ogg.CONTINUED * bool(at), granule, first.serial, next(numbers), lacing, body)
    for page in pages:
        yield ogg.pack_page(page.flags, page.granule, page.serial, next(numbers), page.lacing, page.body(data))


def _blocks(data: Data, start: int) -> Iterator[tuple[bytes, Span]]:
    at, is_last = start + 4, False
    while not is_last and (stop := at + 4 + big(data[at + 1 : at + 4])) <= len(data):
        yield bytes([data[at] & 0x7F]), Span(at + 4, stop)
        at, is_last = stop, data[at] >= 0x80


def _packets(data: Data, start: int) -> Iterator[bytes]:
    """Yield the packets. This holds only until streams interleave, which is enough for the headers."""
    packet = bytearray()
    for page in ogg.pages(data, start):
        body, at = page.body(data), 0
        for size in page.lacing:
            packet += body[at : at + size]
            at += size
            if size < 255:
                yield bytes(packet)
                packet.clear()


def _entries(block: bytes) -> list[Item]:
    entries, at = [], 8 + little(block[:4])
    for _ in range(little(block[at - 4 : at])):
        if (stop := at + 4 + little(block[at : at + 4])) > len(block):
            break
        name, _, value = block[at + 4 : stop].partition(b"=")
        entries += [(name, value)] if _NAME.fullmatch(name) and name.lower() != b"encoder" else []
        at = stop
    return entries


def _pack_entries(entries: Sequence[Item]) -> bytes:
    texts = (struct.pack("<I", len(name) + 1 + len(value)) + name + b"=" + value for name, value in entries)
    return struct.pack("<II", 0, len(entries)) + b"".join(texts)


def _interpret(items: list[Item], rate: int) -> Metadata:
    pairs = [(name.decode().lower(), text_of(value)) for name, value in items if _NAME.fullmatch(name)]
    stated = gather((_NAMES.get(name, name), value) for name, value in pairs if name != _COVER)
    tags = {name: value for name, value in stated.items() if name != _MASK and not _CHAPTER.fullmatch(name)}
    cues = tuple(
        Cue(round((3600 * int(time[1]) + 60 * int(time[2]) + float(time[3])) * rate), stated.get(f"{name}name", ""))
        for name, value in stated.items()
        if _CHAPTER.fullmatch(name) and (time := _TIME.fullmatch(value))
    )
    mask = int(stated[_MASK], 16) if re.fullmatch("0[xX][0-9a-fA-F]{1,8}", stated.get(_MASK, "")) else None
    pictures = tuple(filter(None, map(_image, _picture_blocks(items))))
    return Metadata(tags, cues, pictures, mask, family="xiph", items=tuple(items))


def _picture_blocks(items: Sequence[Item]) -> Iterator[bytes]:
    for name, content in items:
        if name == _PICTURE:
            yield content
        elif name.lower() == _COVER.encode():
            try:
                yield base64.b64decode(content)
            except binascii.Error:
                continue


def _image(block: bytes) -> bytes:
    at = 8 + big(block[4:8])  # past its type and its media type
    at += 4 + big(block[at : at + 4]) + 16  # past its description and its dimensions
    return block[at + 4 :][: big(block[at : at + 4])]


def _items(metadata: Metadata, info: AudioInfo, as_blocks: bool) -> list[Item]:
    """The source's own comments, and new ones for metadata that it stored in another form. Only FLAC has blocks."""
    own = metadata.items_of("xiph")
    held, spellings = _interpret(own, info.rate), {tag: name for name, tag in _NAMES.items()}
    new = {spellings.get(name, name): value for name, value in metadata.tags.items() if name not in held.tags}
    for number, cue in enumerate(() if held.cues else sorted(metadata.cues)):
        minutes, milliseconds = divmod(round(1000 * cue.position / info.rate), 60_000)
        new[f"chapter{number:03}"] = f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
        new[f"chapter{number:03}name"] = cue.label
    if as_blocks and held.channel_mask is None and metadata.channel_mask is not None:
        new[_MASK] = f"0x{metadata.channel_mask:04X}"
    items = [item for item in own if item[0] != _PICTURE and item[0].lower() != _COVER.encode()]
    items = [item for item in items if as_blocks or _NAME.fullmatch(item[0])]
    items += [(name.upper().encode(), value.encode()) for name, value in new.items() if _NAME.fullmatch(name.encode())]
    for block in list(_picture_blocks(own)) or map(_picture_block, metadata.pictures):
        items.append((_PICTURE, block) if as_blocks else (_COVER.upper().encode(), base64.b64encode(block)))
    return stamped(items, b"COMMENT", info.comment)


def _picture_block(image: bytes) -> bytes:
    front_cover, kind = 3, media_type(image)
    return struct.pack(">II", front_cover, len(kind)) + kind + bytes(20) + struct.pack(">I", len(image)) + image
