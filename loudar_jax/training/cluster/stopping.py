"""Turning SIGTERM and Ctrl-C into a request to stop that every process hears at the same step."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
from jax.experimental import multihost_utils


@contextmanager
def stop_requests() -> Iterator[Callable[[int], int]]:
    """Yield `requested(step)`, the number of the signal or else 0. Call it at every step."""
    if jax.process_count() > 1:
        # JAX's distributed service has taken SIGTERM, and makes the processes agree on a step.
        yield lambda step: signal.SIGTERM if multihost_utils.reached_preemption_sync_point(step) else 0
        return
    received: list[int] = []

    def hear(number: int, frame: object) -> None:
        received.append(number)
        signal.signal(signal.SIGINT, before[signal.SIGINT])  # A second Ctrl-C does not wait for the save.

    signals = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.getsignal(number) or signal.SIG_DFL for number in signals}
    for number in signals:
        signal.signal(number, hear)
    try:
        yield lambda step: received[0] if received else 0
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
