"""Find the places where whole files were laid end to end, as a radio capture or `cat` leaves them.

FFmpeg would read through them, but would leave in the encoder's delay and padding at each join.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from loudar_jax.audio.metadata.id3 import tag_size
from loudar_jax.audio.spans import Data, Span, big

_FIRST_PAGE = re.compile(rb"OggS\0\x02\0{8}")
# The silent frame with which an encoder starts an MP3. Its flags say whether counts of frames and bytes follow.
_XING = re.compile(rb"\xff([\xe2\xe3\xf2\xf3\xfa\xfb]).{4}\0{7,30}(?:Xing|Info)\0\0\0(.)(.{4})(.{4})", re.DOTALL)


class Link(NamedTuple):
    span: Span
    streams: int  # more than one where it has a picture, or several tracks


class Mp3(NamedTuple):
    span: Span
    stated_samples: int = 0
    stated_bytes: int = 0


def ogg_links(data: Data, start: int) -> list[Link]:
    """A link begins with the first page of each of its streams, one after another."""
    firsts = [page.start() for page in _FIRST_PAGE.finditer(data, start)]
    followers = {data.find(b"OggS", at + 1) for at in firsts}
    starts = [at for at in firsts if at not in followers] or [start]
    spans = (Span(a, _end_of_pages(data, a, b)) for a, b in pairwise([*starts, len(data)]))
    return [Link(span, sum(span.start <= at < span.stop for at in firsts)) for span in spans]


def _end_of_pages(data: Data, start: int, stop: int) -> int:
    """Where the last page ends, since libsndfile cannot seek in a link that junk follows."""
    sizes = data.rfind(b"OggS", start, stop) + 27
    body = sizes + big(data[sizes - 1 : sizes])
    return min(stop, body + sum(data[sizes:body]))


def mp3_files(data: Data, start: int) -> list[Mp3]:
    headers = {header.start(): header.groups() for header in _XING.finditer(data, start)}
    files: list[Mp3] = []
    for a, b in pairwise(sorted({start, *headers, len(data)})):
        version, flags, frames, size = headers.get(a, (b"\0",) * 4)
        samples = big(frames) * (1152 if version >= b"\xfa" else 576)
        files += [Mp3(Span(a, b), samples, big(size))] if flags[0] & 3 == 3 else map(Mp3, _between_tags(data, a, b))
    return [each for each in files if each.span.size]


def _between_tags(data: Data, start: int, stop: int) -> Iterator[Span]:
    """Where no header marks a join, a tag may. FFmpeg would lose the frame after it."""
    frame = re.escape(data[start : start + 2])
    tags = re.compile(rb"ID3[\2-\4]\0.[\0-\x7f]{4}|TAG.{125}(?=ID3|%b)" % frame, re.DOTALL)
    while tag := tags.search(data, start, stop):
        yield Span(start, tag.start())
        start = tag.start() + (tag_size(data, tag.start()) or len(tag[0]))
    yield Span(min(start, stop), stop)
