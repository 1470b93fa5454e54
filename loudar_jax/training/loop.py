"""The training loop: step, report, validate, save, and stop when asked."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import jax
import numpy as np

from loudar_jax.errors import LoudarError
from loudar_jax.priors.kinds import KINDS
from loudar_jax.storage.profiling import Trace
from loudar_jax.storage.urls import BucketError
from loudar_jax.training.cluster.agreement import Stopped, deferring_signals, make_poll, together
from loudar_jax.training.cluster.sharding import local_rows, make_assembler
from loudar_jax.training.config import steps_of
from loudar_jax.training.data.batches import VALIDATION, Source, prefetch
from loudar_jax.training.events import Events, Record
from loudar_jax.training.outputs.checkpoints import Checkpoints
from loudar_jax.training.outputs.metrics import Metrics
from loudar_jax.training.step import Info, Params, Result, State, Trainer

NOISE_LEVELS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)

_PATIENCE = 20  # steps in a row that were not finite
_TRACED_FROM, _TRACED_STEPS = 3, 5  # from the start of this run, which leaves out compiling


class Validation:
    """The loss at fixed noise levels, on the same examples and the same noise every time."""

    def __init__(self, trainer: Trainer, source: Source, held_out: bool) -> None:
        self.held_out = held_out
        config = trainer.config
        rows, assemble = local_rows(trainer.mesh, config.batch), make_assembler(trainer.mesh, config.batch)
        self._evaluate = trainer.evaluate
        self._batches = [
            assemble(source([np.random.default_rng([config.seed, VALIDATION, index, row]) for row in rows]))
            for index in range(math.ceil(config.log.validation_examples / config.batch))
        ]
        noisy = {f"sigma={sigma:g}": sigma for sigma in NOISE_LEVELS}
        self._levels = noisy if KINDS[config.kind].noisy else {"all": 0.0}

    def losses(self, params: Params) -> dict[str, float]:
        return {
            name: float(np.mean([self._loss(params, index, sigma) for index in range(len(self._batches))]))
            for name, sigma in self._levels.items()
        }

    def is_sound(self, params: Params) -> bool:
        """Whether these weights give a finite loss. Weights that are finite themselves can still be past saving."""
        return math.isfinite(self._loss(params, 0, 1.0))

    def _loss(self, params: Params, index: int, sigma: float) -> float:
        return float(self._evaluate(params, self._batches[index], np.int32(index), np.float32(sigma / (1 + sigma))))


class _Tally:
    """What has happened since the last report."""

    def __init__(self) -> None:
        self.failures_in_a_row = 0
        self.restart()

    def restart(self) -> None:
        self.infos: list[Info] = []
        self.began, self.waited = time.perf_counter(), 0.0

    def add(self, info: Info) -> None:
        self.infos.append(jax.device_get(info))
        self.failures_in_a_row = 0 if self.infos[-1].applied else self.failures_in_a_row + 1

    def summary(self, batch: int) -> Record:
        seconds, good = time.perf_counter() - self.began, [info for info in self.infos if info.applied]
        return {
            "loss": float(np.mean([info.loss for info in good])) if good else None,
            "gradient_norm": float(np.mean([info.gradient_norm for info in good])) if good else None,
            "learning_rate": float(self.infos[-1].learning_rate),
            "skipped_steps": len(self.infos) - len(good),
            "steps_per_second": len(self.infos) / seconds,
            "examples_per_second": len(self.infos) * batch / seconds,
            "input_wait_share": self.waited / seconds,
        }


@dataclass
class Loop:
    trainer: Trainer
    load: Callable[[int], jax.Array]
    validation: Validation
    checkpoints: Checkpoints
    metrics: Metrics | None  # only the first process keeps any
    events: Events
    trace: Trace = field(default_factory=lambda: Trace(None))
    ends_the_run: bool = True  # or another stage follows
    write_prior: Callable[[Result, Path], None] | None = None  # for each checkpoint
    preview: Callable[[Result, Path], tuple[dict[str, float], dict[str, Path]]] | None = None  # as `Previews.write`

    def run(self, state: State, start: int) -> State:
        config, tally, requested = self.trainer.config, _Tally(), make_poll(self.trainer.mesh)
        steps = steps_of(config)
        in_flight: list[Info] = []
        traced_from = max(start + 1, min(start + _TRACED_FROM, steps))
        self._loaded = start
        with deferring_signals(), prefetch(self._load, start, steps) as batches:
            for step in range(start + 1, steps + 1):
                if step == traced_from:
                    self.trace.start()
                if self._loaded < step:
                    jax.block_until_ready(in_flight)  # Only from then on do the devices stand idle.
                asked = time.perf_counter()
                batch = next(batches)
                tally.waited += time.perf_counter() - asked
                with jax.profiler.StepTraceAnnotation("train", step_num=step):
                    state, info = self.trainer.step(state, batch)
                in_flight.append(info)

                signal, last = requested(), step == steps
                if step == traced_from + _TRACED_STEPS - 1 or signal or last:
                    jax.block_until_ready(info)
                    self.trace.close()
                validate = last or step % config.log.validate_every == 0
                save = last or bool(signal) or step % config.checkpoint.every == 0
                report = validate or save or step % config.log.every == 0
                # Leave one step running, so that the device never waits for Python.
                while len(in_flight) > (0 if report else 1):
                    tally.add(in_flight.pop(0))
                if tally.failures_in_a_row >= _PATIENCE:
                    raise self._diverged(step)
                self.events.advance("Training", step, steps)
                if report:
                    losses = self._validate(step, state) if validate else {}
                    self._report(step, state, tally.summary(config.batch), losses, previews=validate and not signal)
                    if validate or save:
                        self._publish()
                    is_best = validate and _mean(losses) < self.checkpoints.best_loss
                    # While steps are failing, a new checkpoint could only push a good one out.
                    if (save or is_best) and (last or signal or not tally.failures_in_a_row):
                        self._save(step, state, losses)
                    tally.restart()
                if signal and not (last and self.ends_the_run):
                    raise Stopped(f"Stopped at step {step} and saved. Run the same command again to resume.", signal)
        return state

    def _load(self, step: int) -> jax.Array:
        batch = self.load(step)
        self._loaded = step + 1
        return batch

    def _publish(self) -> None:
        try:
            if self.metrics:
                self.metrics.publish()
        except BucketError as error:  # No reason to lose a run: the next try sends everything.
            self.events.note(f"The metrics were not sent. {error}")

    def _validate(self, step: int, state: State) -> dict[str, float]:
        losses = self.validation.losses(state.ema)
        if not all(map(math.isfinite, losses.values())):
            raise self._diverged(step)
        return losses

    def _report(self, step: int, state: State, record: Record, losses: dict[str, float], previews: bool) -> None:
        files: dict[str, Path] = {}
        if losses:
            record |= {"validation": losses, "held_out": self.validation.held_out}
            kind = "held-out" if self.validation.held_out else "training"
            self.events.note(
                f"Step {step} of {steps_of(self.trainer.config)}: {kind} loss "
                f"{_mean(losses):.4f}, {record['examples_per_second']:.1f} examples a second, "
                f"{record['input_wait_share']:.1%} of the time waiting for data."
            )
        if previews and self.preview:
            result = Result(self.trainer.on_host(state.ema), losses, step)
            with together():
                if self.metrics:
                    record["mel_distance"], files = self.preview(result, self.metrics.previews)
                    self.metrics.show(step, files)
        if record["skipped_steps"]:
            self.events.note(f"Step {step}: skipped {record['skipped_steps']} updates that were not finite.")
        if self.metrics:
            self.metrics.write(step, record)
            if losses:
                self.metrics.plot()
        self.events.record({"step": step, "examples": step * self.trainer.config.batch, **record}, files)

    def _save(self, step: int, state: State, losses: dict[str, float]) -> None:
        if not self.validation.is_sound(state.params):
            raise self._diverged(step)
        result = Result(self.trainer.on_host(state.ema), losses, step)
        write_prior = partial(self.write_prior, result) if self.write_prior else None
        self.checkpoints.save(step, state, write_prior, _mean(losses) if losses else None)

    def _diverged(self, step: int) -> LoudarError:
        return LoudarError(
            f"{self.checkpoints.folder}: the loss is no longer finite at step {step}; earlier checkpoints are intact. "
            "Resume with a lower optimizer.learning_rate."
        )


def _mean(losses: dict[str, float]) -> float:
    return float(np.mean(list(losses.values())))
