"""Training state in Orbax checkpoints. Each one carries the settings that a run must share to resume from it."""

import logging
from typing import Any

import orbax.checkpoint as ocp
from etils import epath

from loudar_jax.errors import LoudarError, UsageError, first_line
from loudar_jax.files import CHECK_THE_DISK
from loudar_jax.settings import Settings

_VERSION = 1


class Checkpoints:
    """A run's checkpoints, in a local folder or at a gs:// address."""

    def __init__(self, folder: str, keep: int, identity: Settings, read_only: bool = False) -> None:
        self.folder, self._identity = folder, identity
        logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns of things that no user can act on.
        path = epath.Path(folder)
        options = ocp.CheckpointManagerOptions(max_to_keep=keep, cleanup_tmp_directories=True)
        if read_only:  # What looks unfinished may be a live run's.
            options = ocp.CheckpointManagerOptions(read_only=True)
        try:
            self._manager = ocp.CheckpointManager(
                path if "://" in folder else path.expanduser().resolve(), options=options, item_names=("state", "run")
            )
        except Exception as error:  # Each cloud's client has exceptions of its own.
            raise self._failure("open", error) from error

    def resume_step(self, steps: int) -> int:
        """The step of the newest checkpoint, or 0. Refuses a checkpoint of a different run, or one past `steps`."""
        step = self._manager.latest_step()
        if step is None:
            return 0
        stored = self._read(step, run=ocp.args.JsonRestore())["run"]
        if stored.get("version") != _VERSION:
            raise LoudarError(f"{self.folder}: written by another version of loudar. Use that one, or another -o.")
        differences = [
            f"{key} (was {was!r}, now {self._identity.get(key)!r})"
            for key, was in stored["identity"].items()
            if was != self._identity.get(key)
        ]
        if differences:
            raise UsageError(
                f"{self.folder}: cannot resume, as these differ: {', '.join(differences)}. "
                "Put them back, or start a new run with another -o."
            )
        if step > steps:
            raise UsageError(f"{self.folder}: is at step {step}, past the {steps} asked for. Raise --steps.")
        return step

    def restore(self, step: int, template: Any) -> Any:
        """The state, laid out as `template` says, whatever devices wrote it."""
        return self._read(step, state=ocp.args.StandardRestore(template))["state"]

    def save(self, step: int, state: Any) -> None:
        """Start saving, and return once the arrays are copied. The checkpoint gets its name only when it is whole."""
        run = ocp.args.JsonSave({"version": _VERSION, "identity": self._identity})
        try:
            self._manager.save(step, args=ocp.args.Composite(state=ocp.args.StandardSave(state), run=run), force=True)
        except (OSError, ValueError) as error:
            raise self._failure("write", error) from error

    def close(self) -> None:
        """Wait for the last save."""
        try:
            self._manager.close()
        except (OSError, ValueError) as error:
            raise self._failure("write", error) from error

    def _read(self, step: int, **items: Any) -> Any:
        try:
            return self._manager.restore(step, args=ocp.args.Composite(**items))
        except Exception as error:  # TensorStore reports damage as a plain Exception.
            raise LoudarError(
                f"{self.folder}/{step}: cannot read the checkpoint ({first_line(error)}). "
                "Move it away to resume from the one before."
            ) from error

    def _failure(self, action: str, error: Exception) -> LoudarError:
        return LoudarError(f"{self.folder}: cannot {action} checkpoints ({first_line(error)}). {CHECK_THE_DISK}")
