"""FLAC, Ogg Vorbis and Opus, which share one kind of comment.

FFmpeg reads their pictures and chapters. The texts are read here, since it keeps only one of COMMENT and DESCRIPTION.
"""

import base64
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

from loudar_jax.audio.ffmpeg import retag_ogg
from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.metadata import riff
from loudar_jax.audio.metadata.model import Item, Metadata, Pieces, gather, media_type, stamped, text_of
from loudar_jax.audio.spans import Data, Span, big, little

# FLAC's blocks, by their first byte.
_APPLICATION, _COMMENTS, _CUE_SHEET, _PICTURE = b"\2", b"\4", b"\5", b"\6"
_LARGEST_BLOCK = 2**24 - 1
_NAMES = {"albumartist": "album_artist", "tracknumber": "track", "discnumber": "disc"}
_MASK, _COVER = "waveformatextensible_channel_mask", "metadata_block_picture"
_NAME = re.compile(rb"[ -<>-}]+")
_NO_TAG = re.compile(rf"chapter\d+(name)?|{_MASK}|{_COVER}")


def read_flac(data: Data, start: int, rate: int) -> Metadata:
    kinds = _APPLICATION, _COMMENTS, _CUE_SHEET, _PICTURE
    blocks = [(kind, data[a:b]) for kind, (a, b) in _blocks(data, start) if kind in kinds]
    found = _interpret(dict(blocks).get(_COMMENTS, b""))._replace(family="flac", items=tuple(blocks))
    # Recorders, and `flac --keep-foreign-metadata`, store a WAV's chunks one to a block.
    stored = [content for kind, content in blocks if kind == _APPLICATION]
    foreign = [(each[4:8], each[12:][: little(each[8:12])]) for each in stored if each.startswith(b"riff")]
    unknown = tuple(text_of(each[:4]) for each in stored if not each.startswith(b"riff"))
    return found._replace(unknown=unknown).completed_by(riff.interpret(foreign, rate))


def read_ogg(data: Data, start: int, rate: int) -> Metadata:
    headers, at = bytearray(), start
    while data[at : at + 4] == b"OggS" and data[at + 6 : at + 14] in (bytes(8), b"\xff" * 8):  # no audio yet
        body = at + 27 + big(data[at + 26 : at + 27])
        at = body + sum(data[at + 27 : body])
        headers += data[body:at]
    found = re.search(rb"OpusTags|\x03vorbis", headers)
    return _interpret(bytes(headers[found.end() :]))._replace(family="ogg") if found else Metadata()


def embed_flac(data: Data, metadata: Metadata, info: AudioInfo) -> Pieces:
    fresh, own = list(_blocks(data, 0)), metadata.items_of("flac")
    entries = _entries(dict(own).get(_COMMENTS, b""))
    # The cue points, mask and pictures of a FLAC are in its own blocks. Tags may also come from one in front of it.
    held = _interpret(_pack_entries(entries)).tags
    rest = Metadata({name: text for name, text in metadata.tags.items() if name not in held}) if own else metadata
    entries += _new_entries(rest, info.rate)
    if rest.channel_mask is not None:
        entries.append((_MASK.upper().encode(), b"0x%04X" % rest.channel_mask))
    blocks = [
        (b"\0", data[slice(*fresh[0][1])]),
        (_COMMENTS, _pack_entries(stamped(entries, b"COMMENT", info.comment))),
    ]
    blocks += [block for block in own if block[0] != _COMMENTS]
    blocks += [] if _PICTURE in dict(own) else [(_PICTURE, _picture_block(each)) for each in metadata.pictures]
    blocks = [block for block in blocks if len(block[1]) <= _LARGEST_BLOCK]
    blocks[-1] = bytes([blocks[-1][0][0] | 0x80]), blocks[-1][1]
    header = b"".join(kind + len(content).to_bytes(3, "big") + content for kind, content in blocks)
    return [b"fLaC" + header, Span(fresh[-1][1].stop, len(data))]


def copy_ogg(source: Path, target: Path, metadata: Metadata, info: AudioInfo) -> None:
    tags = {name.decode(): value.decode() for name, value in _new_entries(metadata, info.rate)}
    # FFmpeg writes both under the name DESCRIPTION.
    if comment := "\n".join(filter(None, [tags.pop("DESCRIPTION", ""), tags.pop("COMMENT", ""), info.comment])):
        tags["DESCRIPTION"] = comment
    if metadata.pictures:
        tags[_COVER.upper()] = base64.b64encode(_picture_block(metadata.pictures[0])).decode()
    retag_ogg(source, target, tags, info)


def _blocks(data: Data, start: int) -> Iterator[tuple[bytes, Span]]:
    at, is_last = start + 4, False
    while not is_last and (stop := at + 4 + big(data[at + 1 : at + 4])) <= len(data):
        yield bytes([data[at] & 0x7F]), Span(at + 4, stop)
        at, is_last = stop, data[at] >= 0x80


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


def _interpret(block: bytes) -> Metadata:
    pairs = ((name.decode().lower(), text_of(value)) for name, value in _entries(block))
    stated = gather((_NAMES.get(name, name), value) for name, value in pairs)
    mask = int(stated[_MASK], 16) if re.fullmatch("0[xX][0-9a-fA-F]{1,8}", stated.get(_MASK, "")) else None
    return Metadata({name: value for name, value in stated.items() if not _NO_TAG.fullmatch(name)}, channel_mask=mask)


def _new_entries(metadata: Metadata, rate: int) -> list[Item]:
    spellings = {tag: name for name, tag in _NAMES.items()}
    new = {spellings.get(name, name): value for name, value in metadata.tags.items()}
    for number, cue in enumerate(sorted(metadata.cues)):
        minutes, milliseconds = divmod(round(1000 * cue.position / rate), 60_000)
        new[f"chapter{number:03}"] = f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
        new[f"chapter{number:03}name"] = cue.label
    return [(name.upper().encode(), value.encode()) for name, value in new.items() if _NAME.fullmatch(name.encode())]


def _picture_block(image: bytes) -> bytes:
    front_cover, kind = 3, media_type(image)
    return struct.pack(">II", front_cover, len(kind)) + kind + bytes(20) + struct.pack(">I", len(image)) + image
