"""Turning SIGTERM and Ctrl-C into a request to stop that every process hears at the same step.

JAX's preemption service is not used. It agrees on the next value of a counter, which a resumed run skips and which
Orbax sets too, and it can fire only once.
"""

import functools
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from loudar_jax.errors import LoudarError
from loudar_jax.training.cluster.agreement import gather, in_all
from loudar_jax.training.cluster.sharding import by_example, replicated

_received: list[int] = []  # Signals belong to the process.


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
