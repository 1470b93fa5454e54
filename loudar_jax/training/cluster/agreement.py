"""Keep the processes of a cluster in agreement, so that an error or a signal stops them all at the same step.

JAX's preemption service is not used. It agrees on the next value of a counter, which a resumed run skips and which
Orbax sets too, and it can fire only once.
"""

import functools
import json
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from loudar_jax.errors import LoudarError
from loudar_jax.training.cluster.sharding import by_example, replicated

_FAILED = -1
_KNOWN = "known_to_all"  # marks an error that every process is raising

_received: list[int] = []  # Signals belong to the process.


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


class Stopped(LoudarError):
    """A signal ended the run early. The same call resumes it."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def _hear(number: int, frame: object) -> None:
    _received.append(number)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A second Ctrl-C does not wait for the save.


def _heard() -> int:
    return _received[0] if _received else 0


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Record SIGTERM and Ctrl-C within this block, in place of stopping at once."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) is _hear:
        yield
        return
    before = {number: signal.signal(number, _hear) or signal.SIG_DFL for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        _received.clear()


def stop_if_asked() -> None:
    """Raise in every process if one has had a signal, without saving. All must call it equally often."""
    if number := max(gather(_heard())):
        raise in_all(Stopped("Stopped before training. Run the same command again to go on.", number))


def make_poll(mesh: Mesh) -> Callable[[], int]:
    """A function to call at every step. It gives all processes the number of a signal that one has had, or else 0."""
    if jax.process_count() == 1:
        return _heard
    highest = jax.jit(jnp.max, out_shardings=replicated(mesh))
    polls: list[jax.Array] = []

    @functools.cache
    def on_devices(number: int) -> jax.Array:
        return jax.make_array_from_callback((mesh.size,), by_example(mesh), lambda _: np.full(1, number, np.int32))

    def poll() -> int:
        # The last step's poll is ready by now. To wait for this one's would leave the devices idle.
        polls.append(highest(on_devices(_heard())))
        return int(polls.pop(0)) if len(polls) > 1 else 0

    return poll
