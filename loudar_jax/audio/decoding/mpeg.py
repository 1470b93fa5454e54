"""Find the frames of an MP3 among its tags and junk, and the places where one file was joined to another."""

import functools
import re
from dataclasses import dataclass, field

from loudar_jax.audio.metadata.id3 import tag_size
from loudar_jax.audio.spans import Data, Span, big, little

# In kbit/s, by whether it is MPEG-1 and by layer.
_BIT_RATES = {
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_SAME_STREAM = 0xFFFE_0C00  # a header's sync, version, layer and rate
_WITNESSES = 4  # frames in a row, which the bytes of a picture do not make by chance
_LANDMARK = re.compile(rb"\xff[\xe2-\xfe]|\xff\xff(?!\xff)|ID3|APETAGEX")
_TAG_START = (b"ID3", b"TAG", b"APETAGEX", b"LYRICSBEGIN")


@dataclass
class Stream:
    """The frames of one encoding. Each has a delay and padding of its own to take off."""

    stated: int = 0  # the frames of audio that its Xing header counts
    found: int = 0
    spans: list[Span] = field(default_factory=list)
    interrupted: bool = False  # by something that is neither audio nor a tag


def find_streams(data: Data, start: int) -> list[Stream]:
    streams: list[Stream] = []
    at = _next_frame(data, start)
    while at < len(data):
        size, stated = _frame_size(data[at : at + 4]), _stated_frames(data, at)
        if stated is not None or not streams:
            streams.append(Stream(stated or 0))
        stream = streams[-1]
        stream.found += stated is None
        first = at
        if stream.spans and (end := stream.spans[-1].stop) < at:
            stream.interrupted |= not data[end : end + 11].startswith(_TAG_START)
        elif stream.spans:
            first = stream.spans.pop().start
        stream.spans.append(Span(first, min(at + size, len(data))))
        continues = _follows(data, at, at + size)
        at = at + size if continues else _next_frame(data, at + size)
    return [stream for stream in streams if stream.found]


@functools.lru_cache(maxsize=1024)
def _frame_size(header: bytes) -> int:
    """The size in bytes. Zero if this is no frame header, or one of the free format, which states no size."""
    word = big(header)
    version, layer, bit_rate, rate = word >> 19 & 3, 4 - (word >> 17 & 3), word >> 12 & 15, word >> 10 & 3
    if word >> 21 != 0x7FF or version == 1 or layer == 4 or bit_rate in (0, 15) or rate == 3:
        return 0
    hertz = (44_100, 48_000, 32_000)[rate] >> {3: 0, 2: 1, 0: 2}[version]
    samples, slot = (384, 4) if layer == 1 else (576 if layer == 3 and version != 3 else 1152, 1)
    bits_a_second = 1000 * _BIT_RATES[version == 3, layer][bit_rate - 1]
    return (samples * bits_a_second // (8 * slot * hertz) + (word >> 9 & 1)) * slot


def _follows(data: Data, first: int, at: int) -> bool:
    header = data[at : at + 4]
    return bool(_frame_size(header)) and not (big(header) ^ big(data[first : first + 4])) & _SAME_STREAM


def _next_frame(data: Data, at: int) -> int:
    """The offset of the next run of frames, or the end of the data if there is none."""
    while found := _LANDMARK.search(data, at):
        at = found.start()
        if _starts_run(data, at):
            return at
        skip = tag_size(data, at) or _ape_size(data, at)
        at += skip if 0 < skip <= len(data) - at else 1
    return len(data)


def _starts_run(data: Data, first: int) -> bool:
    at = first
    for count in range(_WITNESSES):
        if not _follows(data, first, at):
            return count > 1 and (at == len(data) or data[at : at + 11].startswith(_TAG_START))
        at += _frame_size(data[at : at + 4])
    return True


def _ape_size(data: Data, at: int) -> int:
    header = data[at : at + 32]
    is_header = header.startswith(b"APETAGEX") and little(header[20:24]) >> 29 & 1  # and not the footer
    return 32 + little(header[12:16]) if is_header else 0


def _stated_frames(data: Data, at: int) -> int | None:
    """The frame count in a Xing or VBRI header. None if the frame at `at` is ordinary audio."""
    frame = data[at : at + 56]
    is_mpeg_1, is_mono = frame[1] >> 3 & 3 == 3, frame[3] >> 6 == 3
    mark = frame[4 + ((17 if is_mono else 32) if is_mpeg_1 else (9 if is_mono else 17)) :]
    if mark.startswith((b"Xing", b"Info")):
        return big(mark[8:12]) if big(mark[4:8]) & 1 else 0
    return 0 if frame[36:40] == b"VBRI" else None
