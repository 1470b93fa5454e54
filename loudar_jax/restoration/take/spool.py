"""Audio that is written once and read several times, in memory while it is short and then in an unnamed file."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator

import numpy as np

from loudar_jax.errors import explaining

_IN_MEMORY_BYTES = 1 << 24
_BLOCK_BYTES = 1 << 20


class Spool:
    def __init__(self, channels: int) -> None:
        self._channels, self._bytes = channels, 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 (it lives as long as its readers)
        weakref.finalize(self, self._file.close)

    def write(self, name: str, blocks: Iterable[np.ndarray]) -> None:
        for block in blocks:
            with explaining(name, "keep a working copy in the temporary folder", "Set TMPDIR to one with more room."):
                self._bytes += self._file.write(block.astype(np.float32, copy=False).tobytes())
                self._file.flush()

    def blocks(self) -> Iterator[np.ndarray]:
        size = _BLOCK_BYTES * self._channels
        for start in range(0, self._bytes, size):
            self._file.seek(start)
            yield np.frombuffer(self._file.read(size), np.float32).reshape(-1, self._channels)
