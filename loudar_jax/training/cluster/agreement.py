"""Keeping the processes of a cluster in agreement, so that none is left waiting for one that has given up."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from loudar_jax.errors import LoudarError

_FAILED = -1
_KNOWN = "known_to_all"  # marks an error that every process is raising


def in_all(error: LoudarError) -> LoudarError:
    """Mark an error that every process raises at the same point, and so need not tell the others of."""
    setattr(error, _KNOWN, True)
    return error


def _exchange(number: int) -> list[int]:
    if jax.process_count() == 1:
        return [number]
    return multihost_utils.process_allgather(np.int32(number)).tolist()


def gather(number: int = 0) -> list[int]:
    """Wait for every process, and return the number of each. Raises if one has failed inside `together` instead."""
    if _FAILED in (numbers := _exchange(number)):
        raise in_all(
            LoudarError(f"Process {numbers.index(_FAILED)} of the cluster has stopped. Its own output says why.")
        )
    return numbers


@contextmanager
def together() -> Iterator[None]:
    """Wait for every process to finish the block. If it fails in one, it fails in all, at their next `gather`."""
    try:
        yield
    except LoudarError as error:
        if not hasattr(error, _KNOWN):
            _exchange(_FAILED)
        in_all(error)
        raise
    gather()


def share(content: Any) -> list[Any]:
    """Exchange a JSON value between the processes. Returns each one's, in order."""
    text = json.dumps(content).encode()
    sizes = gather(len(text))
    padded = np.frombuffer(text.ljust(1 << max(sizes).bit_length()), np.uint8)  # few shapes, since each is compiled
    rows = multihost_utils.process_allgather(padded) if len(sizes) > 1 else [padded]
    return [json.loads(row.tobytes()) for row in rows]


def require_same(digest: str, what: str) -> None:
    digests = gather(int(digest[:7], 16))
    if odd := [index for index, other in enumerate(digests) if other != digests[0]]:
        raise in_all(LoudarError(f"Process {odd[0]} has other {what} than process 0. Give every process the same."))
