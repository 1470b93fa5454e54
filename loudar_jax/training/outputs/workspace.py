"""The folder beside a prior that holds its run: checkpoints, metrics, the split and caches."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from loudar_jax.errors import LoudarError, explaining


@contextlib.contextmanager
def exclusive(workspace: Path) -> Iterator[None]:
    """Hold the workspace against a second run. The lock dies with the process, so a kill leaves nothing to clear."""
    lock = workspace / ".lock"
    with explaining(workspace, "write", "Choose another -o."):
        workspace.mkdir(parents=True, exist_ok=True)
        file = lock.open("a")
    with file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise LoudarError(f"{workspace}: another run is using it. Stop it, or choose another -o.") from None
            except OSError:
                pass  # Some cluster file systems have no locks.
        try:
            yield
        finally:
            if list(workspace.iterdir()) == [lock]:  # Refused before it began.
                with contextlib.suppress(OSError):
                    lock.unlink()
                    workspace.rmdir()
