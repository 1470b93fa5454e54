"""Parts of a file, without reading the whole of it into memory."""

import io
import mmap
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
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
    """Spans of a file, which read as a file of their own."""

    def __init__(self, path: Path, spans: Sequence[Span]) -> None:
        self.name = str(path)
        self._spans, self._ends, self._position = spans, list(accumulate(span.size for span in spans)), 0
        self._file = path.open("rb")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._ends[-1])[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, filled = memoryview(buffer), 0
        while filled < len(view) and (index := bisect_right(self._ends, self._position)) < len(self._spans):
            left = self._ends[index] - self._position
            self._file.seek(self._spans[index].stop - left)
            if not (count := self._file.readinto(view[filled : filled + left])):
                break
            filled, self._position = filled + count, self._position + count
        return filled

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()
