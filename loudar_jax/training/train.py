"""`loudar train` as a function: check everything, resume or start each stage, and write the prior."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from loudar_jax.errors import LoudarError
from loudar_jax.storage.locations import Place, locate, write_text
from loudar_jax.storage.profiling import Trace
from loudar_jax.training.cluster.agreement import together
from loudar_jax.training.cluster.sharding import local_rows, make_assembler, make_mesh
from loudar_jax.training.config import ConfigSource, load_config, steps_of
from loudar_jax.training.data.batches import make_batches
from loudar_jax.training.data.corpus import by_performer
from loudar_jax.training.data.split import Split
from loudar_jax.training.events import Callback, Events
from loudar_jax.training.loop import Loop, Validation
from loudar_jax.training.model import learns_from_waveforms, make_model, trained_by
from loudar_jax.training.outputs.card import PARTS
from loudar_jax.training.outputs.checkpoints import Checkpoints
from loudar_jax.training.outputs.export import check_output, export
from loudar_jax.training.outputs.metrics import Metrics
from loudar_jax.training.outputs.previews import Previews
from loudar_jax.training.preparing.resuming import store_request
from loudar_jax.training.preparing.setup import Request, Setup, set_up
from loudar_jax.training.step import Result, Trainer


def train_prior(
    data: Place,
    output: Place,
    config: ConfigSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    base: Place | None = None,
    degraded: Place | None = None,
    overwrite: bool = False,
    callback: Callback | None = None,
) -> None:
    """Train on the folder `data`, and write a prior at `output`. The run's state goes in `output`.training.

    `config` and `overrides` are those of `load_config`. `base` is the command's `--from`. Any place may be in a bucket.
    `callback(record, files)` gets each line of the metrics and, at a validation, the previews' paths by name.
    """
    request = Request(data, output, config, overrides, base, degraded, overwrite)
    run_training(request, Events(record=callback) if callback else None)


def run_training(request: Request, events: Events | None = None, profile: Place | None = None) -> None:
    traces = locate(profile) if profile else None
    with _memory_advice(), set_up(request, events) as setup:
        run, workspace = setup.run, setup.places.workspace
        results: list[Result] = []
        with together():
            trace = Trace(traces, f"process-{jax.process_index()}" if jax.process_count() > 1 else "")
        with closing(trace):
            for _ in run.stages:
                results.append(_train_stage(request, setup, results, trace))
        with together():
            if jax.process_index() == 0:
                check_output(run.output, workspace, request.overwrite)  # again, as the run may have taken days
                retired = export(run.output, workspace, lambda folder: run.write(folder, results, setup.split))
                replaced = f" The prior it replaced is in {retired}." if retired else ""
                setup.events.note(f"Wrote {run.output}.{replaced}")


def _train_stage(request: Request, setup: Setup, earlier: list[Result], trace: Trace) -> Result:
    run, places, split, events, index = setup.run, setup.places, setup.split, setup.events, len(earlier)
    config, folder, weights = run.stages[index], places.checkpoints[index], run.weights_after(earlier)
    is_last = config is run.stages[-1]
    if learns_from_waveforms(config, run.spec) and jax.default_backend() == "cpu":
        # One example at a time, which lets most of them skip writing the audio.
        config = load_config(config, {"compute.accumulate": config.batch // jax.device_count()})
    name, mesh, metrics = trained_by(config), make_mesh(config), None
    model = make_model(run.spec, config.compute, name, config.pairs.finished)
    with ExitStack() as stack:
        checkpoints = Checkpoints(str(folder), config.checkpoint.keep, run.identity(config, split))
        stack.enter_context(closing(checkpoints))
        start = checkpoints.resume_step(steps_of(config))
        if len(run.stages) > 1:
            events.note(f"Stage {index + 1} of {len(run.stages)}: the {PARTS[name]}.")
        events.note(_opening(split, start, config))
        events.advance("Preparing", 0, 1)
        with together():
            if jax.process_index() == 0:
                write_text(places.workspace / "split.json", split.to_json())
                store_request(places.workspace, request, run.config)
                metrics = stack.enter_context(closing(Metrics(places.records[index], start, config.log.tensorboard)))

        training, checking = setup.sources(config, weights)
        trainer = Trainer(model, config, mesh)
        state = checkpoints.restore(start, trainer.template) if start else trainer.init(weights.get(name))
        validation = Validation(trainer, checking, held_out=bool(split.validation))
        rows_at = make_batches(
            training, config.seed, local_rows(mesh, config.batch), config.data.reuse, config.data.stride
        )
        assemble = make_assembler(mesh, config.batch)

        @cache
        def previews() -> Previews:  # which only the first process asks for
            return Previews(run.spec, run.codec, setup.clips(config, checking), draws=config.kind == "diffusion")

        def preview(result: Result, folder: Path) -> tuple[dict[str, float], dict[str, Path]]:
            return previews().write(run.weights_after([*earlier, result]), folder, result.step)

        loop = Loop(
            trainer,
            lambda step: assemble(rows_at(step)),
            validation,
            checkpoints,
            metrics,
            events,
            trace,
            ends_the_run=is_last,
            write_prior=lambda result, folder: run.write(folder, [*earlier, result], split),
            preview=preview if config.log.previews else None,
        )
        ema = loop.run(state, start).ema
        if (best := checkpoints.best_step) not in (None, steps_of(config)):
            events.note(f"The lowest validation loss, {checkpoints.best_loss:.4f}, is in {folder}/{best}.")
        return Result(trainer.on_host(ema), validation.losses(ema), steps_of(config))


@contextmanager
def _memory_advice() -> Iterator[None]:
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise LoudarError(
            "Out of memory. Raise compute.accumulate, set compute.remat=true or compute.fsdp=0, or lower the sizes."
        ) from error


def _opening(split: Split, start: int, config: ConfigDict) -> str:
    minutes, steps = sum(recording.seconds for recording in split.train) / 60, steps_of(config)
    verb = f"Resuming at step {start} of {steps}" if start else f"Training for {steps} steps"
    return (
        f"{verb}, at batch {config.batch}. "
        f"Sound: {minutes:.1f} min; files: {len(split.train)}; performers: {len(by_performer(split.train))}, "
        f"and {len(by_performer(split.validation + split.test))} held out; devices: {jax.device_count()}."
    )
