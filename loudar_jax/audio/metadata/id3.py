"""ID3v2: the tags of MP3, which WAV and AIFF hold too, and which some taggers put in front of any file."""

import io
import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence

import av

from loudar_jax.audio.formats import AudioInfo
from loudar_jax.audio.metadata import general
from loudar_jax.audio.metadata.model import Cue, Item, Metadata, Pieces, media_type, shortened, with_stamp
from loudar_jax.audio.spans import Data, Span, big

_FRAMES = {"isrc": "TSRC", "bpm": "TBPM"}  # FFmpeg has no names for these
_PROSE = {"comment": b"COMM", "lyrics": b"USLT"}  # and would write these where players do not look
_UNDERSTOOD = re.compile(rb"T...|COMM|USLT|APIC|CHAP|CTOC")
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
    names = {frame.lower(): name for name, frame in _FRAMES.items()}
    frames = tuple(frame for frame in _frames(tag) if not _UNDERSTOOD.fullmatch(frame[0]))
    tags = {names.get(name, name): value for name, value in found.tags.items()}
    return found._replace(tags=tags, id3_frames=frames)


def embed(data: Data, metadata: Metadata, info: AudioInfo) -> Pieces:
    return [build(metadata, info, info.comment), Span(0, len(data))]


def build(metadata: Metadata, info: AudioInfo, stamp: str = "") -> bytes:
    tags = {**metadata.tags, "comment": with_stamp(metadata.comment.encode(), stamp).decode()}
    plain = {_FRAMES.get(name, name): value for name, value in tags.items() if name not in _PROSE}
    frames = [*_texts(plain), *_chapters(metadata.cues, info), *metadata.id3_frames]
    frames += [(frame, b"\3eng\0" + tags[name].encode()) for name, frame in _PROSE.items() if tags.get(name)]
    for number, picture in enumerate(metadata.pictures):
        kind = f"\0\0{number}\0".encode() if number else b"\0\3\0"  # The first is the front cover.
        frames.append((b"APIC", b"\0" + media_type(picture) + kind + picture))
    body = _pack(frames)
    return b"ID3\4\0\0" + _to_syncsafe(len(body)) + body


def _texts(tags: Mapping[str, str]) -> Iterator[Item]:
    """The frames that FFmpeg writes for these tags, in an MP3 with no audio."""
    with av.open(file := io.BytesIO(), "w", "mp3", {"write_xing": "0", "fflags": "+bitexact"}) as target:
        target.metadata.update(tags)
        target.add_mux_stream("mp3", rate=48_000)
        target.start_encoding()
    return _frames(file.getvalue())


def _chapters(cues: Sequence[Cue], info: AudioInfo) -> Iterator[Item]:
    """Yield the cue points as chapters. FFmpeg writes a wrong size for a table of more than about 25."""
    cues = sorted(cue for cue in cues if cue.position <= info.frames)
    names = [f"cue{number}\0".encode() for number in range(len(cues))]
    if listed := names[:_MOST_CHAPTERS]:
        yield b"CTOC", b"toc\0\3" + bytes([len(listed)]) + b"".join(listed)
    for name, cue, end in zip(names, cues, [*(cue.position for cue in cues[1:]), info.frames], strict=False):
        times = (round(1000 * position / info.rate) for position in (cue.position, end))
        title = _pack([(b"TIT2", b"\3" + shortened(cue.label, _LONGEST_LABEL))])
        yield b"CHAP", name + struct.pack(">IIii", *times, -1, -1) + title


def _pack(frames: Iterable[Item]) -> bytes:
    return b"".join(name + _to_syncsafe(len(content)) + bytes(2) + content for name, content in frames)


def _frames(tag: bytes) -> Iterator[Item]:
    """Yield the frames that are stored plainly, in a tag of version 3 or 4."""
    at = 10
    while tag[3:6] in (b"\3\0\0", b"\4\0\0") and re.fullmatch(rb"[A-Z0-9]{4}", name := tag[at : at + 4]):
        stop = at + 10 + (_from_syncsafe if tag[3] == 4 else big)(tag[at + 4 : at + 8])
        if stop <= len(tag) and not tag[at + 9]:
            yield name, tag[at + 10 : stop]
        at = stop


def _from_syncsafe(raw: bytes) -> int:
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(raw)))


def _to_syncsafe(size: int) -> bytes:
    return bytes(size >> shift & 0x7F for shift in (21, 14, 7, 0))
