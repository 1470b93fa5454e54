"""Ending on a signal at once, and with no temporary file left behind."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from loudar_jax.storage.atomic import remove_temporaries

_TERMINATING = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


def die_of(number: int, frame: object = None) -> None:
    """End as the signal would have. A normal exit would wait for the devices' batches, which can take minutes."""
    remove_temporaries()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextmanager
def tidying_on_signals() -> Iterator[None]:
    fatal = [number for number in _TERMINATING if signal.getsignal(number) == signal.SIG_DFL]  # nohup ignores SIGHUP
    for number in fatal:
        signal.signal(number, die_of)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
