"""Parts of a file, without reading the whole of it into memory."""

import io
import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

Data = bytes | mmap.mmap  # Parsers take slices of it, which come back short at its end and never raise.


class Span(NamedTuple):
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


@contextmanager
def mapped(path: Path) -> Iterator[Data]:
    with path.open("rb") as file:
        try:
            view = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, ValueError):  # an empty file, or a file system that maps nothing
            view = None
        if view is None:
            yield file.read()
        else:
            with view:
                yield view


def big(data: bytes) -> int:
    return int.from_bytes(data, "big")


def little(data: bytes) -> int:
    return int.from_bytes(data, "little")


class Excerpt(io.RawIOBase):
    """A span of a file, which reads as a file of its own."""

    def __init__(self, path: Path, span: Span) -> None:
        self.name, self._span, self._position = str(path), span, 0
        self._file = path.open("rb")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._span.size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._span.start + min(self._position, self._span.size))
        count = self._file.readinto(memoryview(buffer)[: max(0, self._span.size - self._position)])
        self._position += count
        return count

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()
