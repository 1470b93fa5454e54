"""The pages of an Ogg file, and its links: whole streams laid end to end, as a radio capture or `cat` leaves them."""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from loudar_jax.audio.spans import Data, Span, little

CONTINUED, FIRST = 1, 2  # a page's flags
_CAPTURE = b"OggS\0"
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Page(NamedTuple):
    span: Span
    flags: int
    granule: int
    serial: int
    lacing: bytes  # the sizes of its segments. One under 255 ends a packet.

    def body(self, data: Data) -> bytes:
        return data[self.span.stop - sum(self.lacing) : self.span.stop]


class Link(NamedTuple):
    span: Span
    streams: int  # more than one where it has a picture, or several tracks


def pages(data: Data, start: int = 0) -> Iterator[Page]:
    """Yield each whole page, skipping junk between pages and any page that was cut short."""
    at = data.find(_CAPTURE, start)
    while 0 <= at <= len(data) - 27:
        header = data[at : at + 27]
        lacing = data[at + 27 : at + 27 + header[26]]
        stop = at + 27 + header[26] + sum(lacing)
        # The checksum is needed only where no page follows: this one may have been cut, and the next link joined on.
        if stop <= len(data) and (data[stop : stop + 5] == _CAPTURE or _checksum(data[at:stop]) == header[22:26]):
            yield Page(Span(at, stop), header[5], little(header[6:14]), little(header[14:18]), lacing)
            at = data.find(_CAPTURE, stop)
        else:
            at = data.find(_CAPTURE, at + 1)


def find_links(data: Data, start: int) -> list[Link]:
    links: list[Link] = []
    in_headers = False
    for page in pages(data, start):
        is_first = bool(page.flags & FIRST)
        if not links or (is_first and not in_headers):
            links.append(Link(page.span, 1))
        else:
            links[-1] = Link(Span(links[-1].span.start, page.span.stop), links[-1].streams + is_first)
        in_headers = is_first
    return links


def pack_page(flags: int, granule: int, serial: int, number: int, lacing: bytes, body: bytes) -> bytes:
    page = _CAPTURE + struct.pack("<BQIIIB", flags, granule, serial, number, 0, len(lacing)) + lacing + body
    return page[:22] + _checksum(page) + page[26:]


def _checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with every bit mirrored, and without its inversions."""
    blanked = page[:22] + bytes(4) + page[26:]
    mirrored = zlib.crc32(blanked.translate(_MIRRORED), 0xFFFF_FFFF) ^ 0xFFFF_FFFF
    return mirrored.to_bytes(4, "big").translate(_MIRRORED)
