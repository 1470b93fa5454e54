"""Training state in Orbax checkpoints. Each holds a prior too, and the settings that a run must share to resume."""

import contextlib
import json
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp
from etils import epath
from orbax.checkpoint import checkpoint_managers as policies

from loudar_jax.errors import LoudarError, UsageError, first_line
from loudar_jax.priors.loading import IN_A_CHECKPOINT
from loudar_jax.settings import Settings
from loudar_jax.storage.atomic import CHECK_THE_DISK
from loudar_jax.storage.locations import Location, local_files, read_if_there, scratch_folder

_VERSION = 2  # adds the prior, the validation loss and COUNTS
COUNTS = "length and EMA counted in"  # a key of the identity: "examples", or "steps" as in version 1
_MAY_FALL = "optimizer.learning_rate"


def _identity_in(stored: Settings) -> Settings:
    return {COUNTS: "steps"} | stored["identity"] if stored["version"] == 1 else stored["identity"]


def counts_steps(folder: Location) -> bool:
    """Whether the run that has checkpoints here began when its length and EMA were counted in steps."""
    steps = (path.name for path in folder.glob("*")) if isinstance(folder, Path) else folder.versions()
    for step in filter(str.isdecimal, {name.partition("/")[0] for name in steps}):
        with contextlib.suppress(ValueError, KeyError):  # Resuming names a checkpoint that is damaged.
            return _identity_in(json.loads(read_if_there(folder / step / "run" / "metadata") or ""))[COUNTS] == "steps"
    return False


class _FolderHandler(ocp.CheckpointHandler):
    """Makes a folder of our own part of a checkpoint, so that it comes and goes with the rest."""

    def save(self, directory: epath.Path, args: "_FolderSave") -> None:
        if jax.process_index() == 0:
            with scratch_folder() as scratch:
                args.write(scratch)
                for name, path in local_files(scratch).items():
                    (directory / name).write_bytes(path.read_bytes())

    def restore(self, directory: epath.Path, args: Any = None) -> epath.Path:
        return directory


@ocp.args.register_with_handler(_FolderHandler, for_save=True, for_restore=True)
@dataclass
class _FolderSave(ocp.args.CheckpointArgs):
    write: Callable[[Path], None]


def _loss_in(metrics: Settings) -> float:
    return metrics["validation"]


class Checkpoints:
    """A run's `keep` newest checkpoints and its best, in a local folder or at a gs:// address."""

    def __init__(self, folder: str, keep: int, identity: Settings, read_only: bool = False) -> None:
        self.folder, self._identity = folder, identity
        logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns of things that no user can act on.
        path = epath.Path(folder)
        best = policies.BestN(get_metric_fn=_loss_in, reverse=True, n=1, keep_checkpoints_without_metrics=False)
        options = ocp.CheckpointManagerOptions(
            preservation_policy=policies.AnyPreservationPolicy([policies.LatestN(n=keep), best]),
            best_fn=_loss_in,
            best_mode="min",
            cleanup_tmp_directories=True,
        )
        if read_only:  # What looks unfinished may be a live run's.
            options = ocp.CheckpointManagerOptions(read_only=True)
        try:
            self._manager = ocp.CheckpointManager(
                path if "://" in folder else path.expanduser().resolve(),
                options=options,
                item_names=("state", "run", IN_A_CHECKPOINT),
            )
            self.best_step = None if read_only else self._manager.best_step()
            self.best_loss = _loss_in(self._manager.metrics(self.best_step)) if self.best_step else math.inf
        except Exception as error:  # Each cloud's client has exceptions of its own.
            raise self._failure("open", error) from error

    def resume_step(self, steps: int) -> int:
        """The step of the newest checkpoint, or 0. Refuses a checkpoint of a different run, or one past `steps`."""
        step = self._manager.latest_step()
        if step is None:
            return 0
        stored = self._read(step, run=ocp.args.JsonRestore())["run"]
        if stored.get("version") not in range(1, _VERSION + 1):
            raise LoudarError(f"{self.folder}: written by a later release. Upgrade loudar-jax, or choose another -o.")
        differences = [
            f"{key} (was {was!r}, now {now!r})"
            for key, was in _identity_in(stored).items()
            if (now := self._identity.get(key)) != was and not (key == _MAY_FALL and now < was)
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

    def save(
        self, step: int, state: Any, write_prior: Callable[[Path], None] | None = None, loss: float | None = None
    ) -> None:
        """Start saving, and return once the arrays are copied. The checkpoint gets its name only when it is whole."""
        run = ocp.args.JsonSave({"version": _VERSION, "identity": self._identity})
        prior = {IN_A_CHECKPOINT: _FolderSave(write_prior)} if write_prior else {}
        items = ocp.args.Composite(state=ocp.args.StandardSave(state), run=run, **prior)
        try:
            self._manager.save(step, args=items, metrics=None if loss is None else {"validation": loss}, force=True)
        except (OSError, ValueError) as error:
            raise self._failure("write", error) from error
        if loss is not None and loss <= self.best_loss:
            self.best_step, self.best_loss = step, loss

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
