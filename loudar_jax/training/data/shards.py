"""Drawing examples from encoded shards, in memory that does not grow with them."""

import bisect
import io
import itertools
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loudar_jax.errors import LoudarError
from loudar_jax.storage.urls import Url

_AT_ONCE = 64  # files that are open


class Shard(NamedTuple):
    path: Path  # a .npy file of float32, (examples, sides, frames, channels)
    performer: str
    examples: int
    stored: Url | None = None  # of which `path` is a copy

    def fetch(self) -> None:
        if self.stored and not self.path.exists():
            self.stored.download(self.path)


def _damaged(shard: Shard) -> LoudarError:
    both = f" and {shard.stored}" if shard.stored else ""
    return LoudarError(f"{shard.path}: cannot read this shard. Delete it{both}, and run the command again.")


def _layout(shard: Shard) -> tuple[int, tuple[int, ...]]:
    """Where the first example begins, and the shape of one."""
    try:
        mapped = np.load(shard.path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise _damaged(shard) from error
    if mapped.dtype != np.float32 or mapped.shape[:1] != (shard.examples,) or not mapped.flags.c_contiguous:
        raise _damaged(shard)
    return mapped.offset, mapped.shape[1:]


class CachedExamples:
    """Draws examples from shards. A performer's share goes with their duration to the power `balance`."""

    def __init__(self, shards: Sequence[Shard], balance: float) -> None:
        totals: Counter[str] = Counter()
        for shard in shards:
            totals[shard.performer] += shard.examples
        self._shards, self._paths = shards, [str(shard.path) for shard in shards]
        self._shares = list(itertools.accumulate(s.examples * totals[s.performer] ** (balance - 1) for s in shards))
        # Headers are parsed once, which takes far longer than reading an example.
        self._starts, shapes = zip(*map(_layout, shards), strict=True)
        self._shape = shapes[0]

    def __call__(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        batch = np.empty((len(rngs), *self._shape), np.float32)
        for first in range(0, len(rngs), _AT_ONCE):
            self._fill(batch[first : first + _AT_ONCE], rngs[first : first + _AT_ONCE])
        return batch

    def _fill(self, examples: np.ndarray, rngs: Sequence[np.random.Generator]) -> None:
        """Read one example for each generator. All are prefetched first, so that the disk can serve them together."""
        size, index, opened = examples[0].nbytes, 0, []
        try:
            for rng in rngs:
                index = bisect.bisect_left(self._shares, rng.random() * self._shares[-1])
                start = self._starts[index] + size * int(rng.integers(self._shards[index].examples))
                opened.append((index, file := io.FileIO(self._paths[index])))
                file.seek(start)
                if hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(file.fileno(), start, size, os.POSIX_FADV_WILLNEED)
            for (index, file), example in zip(opened, examples, strict=True):
                if file.readinto(example.data) != size:
                    raise _damaged(self._shards[index])
        except OSError as error:
            raise _damaged(self._shards[index]) from error
        finally:
            for _, file in opened:
                file.close()
