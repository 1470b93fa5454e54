"""Keeping the processes of a cluster in agreement, so that none is left waiting for one that has given up."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from loudar_jax.errors import LoudarError
from loudar_jax.training.data.corpus import digest_of


def _gather(number: int) -> list[int]:
    if jax.process_count() == 1:
        return [number]
    return multihost_utils.process_allgather(np.int32(number)).tolist()


@contextmanager
def together() -> Iterator[None]:
    """Wait for every process to finish the block. If it fails in one, it fails in all."""
    try:
        yield
    except LoudarError:
        _gather(1)
        raise
    if any(failed := _gather(0)):
        raise LoudarError(f"Process {failed.index(1)} of the cluster has stopped. Its own output says why.")


def require_same(content: Any, what: str) -> None:
    digests = _gather(int(digest_of(content)[:7], 16))
    if odd := [index for index, digest in enumerate(digests) if digest != digests[0]]:
        raise LoudarError(f"Process {odd[0]} has other {what} than process 0. Give every process the same.")
