"""ID3v2: the tags of MP3, which WAV and AIFF hold too, and which some taggers put in front of any file."""

import io
import re
import struct
from collections.abc import Iterator, Mapping, Sequence

from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.metadata import general
from loudar_jax.audio.metadata.model import Cue, Item, Metadata, Pieces, media_type, shortened
from loudar_jax.audio.spans import Data, Span, big

_FRAMES = {
    "title": b"TIT2",
    "artist": b"TPE1",
    "album_artist": b"TPE2",
    "performer": b"TPE3",
    "album": b"TALB",
    "date": b"TDRC",
    "track": b"TRCK",
    "disc": b"TPOS",
    "genre": b"TCON",
    "composer": b"TCOM",
    "copyright": b"TCOP",
    "publisher": b"TPUB",
    "encoded_by": b"TENC",
    "language": b"TLAN",
    "grouping": b"TIT1",
    "isrc": b"TSRC",
    "bpm": b"TBPM",
}
_PROSE = {"comment": b"COMM", "lyrics": b"USLT"}
_NAMES = {frame.decode().lower(): name for name, frame in _FRAMES.items()}
_HEADER = re.compile(rb"ID3[\x02-\x04][^\xff].[\0-\x7f]{4}", re.DOTALL)
_PADDED = re.compile(rb"\0{1,1048576}(?=ID3|RIFF|RF64|FORM|caff|fLaC|OggS|\0\0..ftyp|\xff)", re.DOTALL)
_SILENT_MP3 = (b"\xff\xfb\x14\xc0" + bytes(92)) * 4  # FFmpeg reads a tag only in front of audio
_MOST_CHAPTERS = 255  # in one table of contents
_LONGEST_LABEL = 126  # bytes. FFmpeg misreads the size of a longer one, and drops the chapter.


def tag_size(data: Data, at: int) -> int:
    """The size in bytes of the ID3 tag at `at`, or zero if none starts there."""
    header = data[at : at + 10]
    return 10 + _from_syncsafe(header[6:]) + 10 * (header[5] >> 4 & 1) if _HEADER.match(header) else 0


def content_start(data: Data) -> int:
    """The offset after any leading ID3 tags, and after padding that their sizes leave out."""
    at = 0
    while 0 < (size := tag_size(data, at)) < len(data) - at:
        padded = _PADDED.match(data, at + size)
        at = padded.end() if padded else at + size
    return at


def read(tag: bytes, rate: int) -> Metadata:
    tag = tag[: tag_size(tag, 0)]
    if not tag or len(tag) < tag_size(tag, 0):
        return Metadata()
    found = general.read(io.BytesIO(tag + _SILENT_MP3), rate, "mp3")
    return found._replace(tags={_NAMES.get(name, name): value for name, value in found.tags.items()}, id3=tag)


def embed(data: Data, metadata: Metadata, info: AudioInfo) -> Pieces:
    return [build(metadata, info, info.comment), Span(0, len(data))]


def build(metadata: Metadata, info: AudioInfo, stamp: str = "") -> bytes:
    """Build a tag from the source's own frames where they can be copied, and from new ones for the rest."""
    stored = list(_stored_frames(metadata.id3))  # A frame's content starts with its two bytes of flags here.
    version, held = (metadata.id3[3], read(metadata.id3, info.rate)) if stored else (4, Metadata())
    tags = {name: value for name, value in metadata.tags.items() if name not in held.tags}
    tags["comment"] = "\n".join(filter(None, [metadata.comment, stamp]))
    frames = [frame for frame in stored if not _is_replaced(*frame)]
    frames += _texts(tags, version)
    frames += () if held.pictures else _pictures(metadata.pictures)
    frames += () if held.cues else _chapters(metadata.cues, info, version)
    body = b"".join(_pack(name, content, version) for name, content in frames)
    return b"ID3" + bytes([version, 0, 0]) + _to_syncsafe(len(body)) + body


def _stored_frames(tag: bytes) -> Iterator[Item]:
    if tag[3:6] not in (b"\3\0\0", b"\4\0\0"):  # an old version, or one that is scrambled or extended
        return
    at = 10
    while re.fullmatch(rb"[A-Z0-9]{4}", name := tag[at : at + 4]):
        stop = at + 10 + (_from_syncsafe if tag[3] == 4 else big)(tag[at + 4 : at + 8])
        if stop > len(tag):
            return
        yield name, tag[at + 8 : stop]
        at = stop


def _is_replaced(name: bytes, content: bytes) -> bool:
    """Whether a frame is the plain comment, which is rewritten, or iTunes' stale encoder delay."""
    description = content[6:].removeprefix(b"\xff\xfe").removeprefix(b"\xfe\xff")
    is_plain = description.startswith(b"\0\0" if content[2:3] in (b"\1", b"\2") else b"\0")
    if name == b"TXXX":  # as FFmpeg writes a comment
        return content[3:].lower().startswith(b"comment\0")
    return name == b"COMM" and (is_plain or description.replace(b"\0", b"").startswith(b"iTunSMPB"))


def _text(version: int, *texts: str, language: bytes = b"") -> bytes:
    encoding, codec, end = (b"\3", "utf-8", b"\0") if version == 4 else (b"\1", "utf-16", b"\0\0")
    return bytes(2) + encoding + language + end.join(text.encode(codec) for text in texts)


def _texts(tags: Mapping[str, str], version: int) -> Iterator[Item]:
    for name, value in tags.items():
        if name in _FRAMES:
            yield _FRAMES[name], _text(version, value)
        elif name not in _PROSE:
            yield b"TXXX", _text(version, name, value)
        elif value:
            yield _PROSE[name], _text(version, "", value, language=b"eng")


def _pictures(pictures: Sequence[bytes]) -> Iterator[Item]:
    for number, picture in enumerate(pictures):
        kind = f"\0\0{number}\0".encode() if number else b"\0\3\0"  # The first is the front cover.
        yield b"APIC", bytes(3) + media_type(picture) + kind + picture


def _chapters(cues: Sequence[Cue], info: AudioInfo, version: int) -> Iterator[Item]:
    cues = sorted(cue for cue in cues if cue.position <= info.frames)
    names = [f"cue{number}\0".encode() for number in range(len(cues))]
    if listed := names[:_MOST_CHAPTERS]:
        yield b"CTOC", bytes(2) + b"toc\0\3" + bytes([len(listed)]) + b"".join(listed)
    for name, cue, end in zip(names, cues, [*(cue.position for cue in cues[1:]), info.frames], strict=False):
        times = (round(1000 * position / info.rate) for position in (cue.position, end))
        title = _pack(b"TIT2", _text(version, shortened(cue.label, _LONGEST_LABEL).decode()), version)
        yield b"CHAP", bytes(2) + name + struct.pack(">IIii", *times, -1, -1) + title


def _pack(name: bytes, content: bytes, version: int) -> bytes:
    size = len(content) - 2
    return name + (_to_syncsafe(size) if version == 4 else size.to_bytes(4, "big")) + content


def _from_syncsafe(raw: bytes) -> int:
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(raw)))


def _to_syncsafe(size: int) -> bytes:
    return bytes(size >> shift & 0x7F for shift in (21, 14, 7, 0))
