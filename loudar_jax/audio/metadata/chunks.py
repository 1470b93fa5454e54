"""The one structure of WAV, Wave64, AIFF and CAF: an identifier, a size and the content, over and over."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import Literal, NamedTuple

from loudar_jax.audio.metadata.model import LARGEST_ITEM, Item, Pieces
from loudar_jax.audio.spans import Data, Span

_NAME = re.compile(rb"[ -~]{4}")

Order = Literal["little", "big"]


class Layout(NamedTuple):
    order: Order
    size_bytes: int = 4
    alignment: int = 2
    suffix: bytes = b""  # Wave64 makes a GUID of each name, and counts the header in the size

    def walk(self, data: Data, at: int, data_size: int | None = None) -> Iterator[tuple[bytes, Span]]:
        """Each whole chunk's name and content. `data_size` is the size that RF64 states elsewhere."""
        return (chunk for chunk in self._headers(data, at, data_size) if chunk[1].stop <= len(data))

    def stated(self, data: Data, at: int, name: bytes, data_size: int | None = None) -> Span | None:
        """The span that a chunk's header claims, which may reach past the end of the file."""
        return next((span for other, span in self._headers(data, at, data_size) if other == name), None)

    def _headers(self, data: Data, at: int, data_size: int | None) -> Iterator[tuple[bytes, Span]]:
        name_bytes = 4 + len(self.suffix)
        while (start := at + name_bytes + self.size_bytes) <= len(data):
            name = data[at : at + name_bytes].removesuffix(self.suffix)
            size = int.from_bytes(data[at + name_bytes : start], self.order) - (start - at) * bool(self.suffix)
            size = data_size if name == b"data" and data_size is not None else size
            if size < 0 or not (len(name) > 4 or _NAME.match(name)):
                return
            yield name, Span(start, start + size)
            at = start + size
            if self.suffix or not _NAME.match(data[at : at + 4]):  # Some writers leave the padding out.
                at += -size % self.alignment

    def items(self, data: Data, at: int, leaving: Collection[bytes] = (), data_size: int | None = None) -> list[Item]:
        found = self.walk(data, at, data_size)
        return [(name, data[a:b]) for name, (a, b) in found if name not in leaving and b - a <= LARGEST_ITEM]

    def wrap(self, name: bytes, content: bytes | Span) -> Pieces:
        size = content.size if isinstance(content, Span) else len(content)
        name += self.suffix * (len(name) == 4)
        stated = size + (len(name) + self.size_bytes) * bool(self.suffix)
        largest = 2 ** (8 * self.size_bytes) - 1
        return [
            name + min(stated, largest).to_bytes(self.size_bytes, self.order),
            content,
            bytes(-size % self.alignment),
        ]

    def pack(self, items: Iterable[Item]) -> bytes:
        return b"".join(piece for item in items for piece in self.wrap(*item) if isinstance(piece, bytes))
