"""`loudar train` as a function: check everything, resume or start, run the loop, and write the prior."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from loudar_jax.distributed import join_cluster
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.files import write_text
from loudar_jax.models.two_stage import TwoStage
from loudar_jax.priors.parsing import parse
from loudar_jax.priors.prior import Prior
from loudar_jax.training.cluster.agreement import require_same, together
from loudar_jax.training.cluster.sharding import local_rows, make_assembler, make_mesh, replicated
from loudar_jax.training.config import ConfigSource
from loudar_jax.training.data.batches import Source, make_batches
from loudar_jax.training.data.corpus import by_performer
from loudar_jax.training.data.examples import Recipe
from loudar_jax.training.data.sources import make_pair_sources, make_recipe, make_sources, read_split
from loudar_jax.training.data.split import Split
from loudar_jax.training.events import Events
from loudar_jax.training.loop import Loop
from loudar_jax.training.model import make_model
from loudar_jax.training.outputs.checkpoints import Checkpoints
from loudar_jax.training.outputs.export import check_output, export
from loudar_jax.training.outputs.metrics import Metrics
from loudar_jax.training.outputs.workspace import exclusive, workspace_of
from loudar_jax.training.preparation import Place, Run, prepare
from loudar_jax.training.step import Trainer
from loudar_jax.training.validation import Validation


def train_prior(
    data: Place,
    output: Place,
    config: ConfigSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    base: Place | None = None,
    degraded: Place | None = None,
    overwrite: bool = False,
) -> None:
    """Train on the folder `data`, and write a prior at `output`. The run's state goes in `output`.training.

    `config` and `overrides` are those of `load_config`. `base` is the command's `--from`.
    """
    run_training(data, output, config, overrides, base=base, degraded=degraded, overwrite=overwrite)


def run_training(
    data: Place,
    output: Place,
    config: ConfigSource | None,
    overrides: Mapping[str, Any] | None,
    *,
    base: Place | None = None,
    degraded: Place | None = None,
    overwrite: bool = False,
    events: Events | None = None,
) -> None:
    join_cluster(preemptible=True)
    leads = jax.process_index() == 0
    events = events if events and leads else Events()
    output, twins = Path(output), Path(degraded) if degraded else None
    workspace = workspace_of(output)
    with _memory_advice(), ExitStack() as stack:
        with together():
            run = prepare(output, config, overrides or {}, base, twins is not None)
            settings = run.config
            mesh, model = (
                make_mesh(settings),
                make_model(run.spec, settings.compute, run.trained, settings.pairs.finished),
            )
            recipe = make_recipe(settings, run.spec, run.codec, twins is not None)
            if leads:
                check_output(output, workspace, overwrite)
                stack.enter_context(exclusive(workspace))
            cache = Path(settings.cache.folder or workspace / "cache").expanduser()
            split = read_split(Path(data), twins, settings, recipe, cache, events)
        identity = run.identity(split)
        require_same([identity, settings.steps], "settings or audio")

        folder = settings.checkpoint.folder or str(workspace / "checkpoints")
        checkpoints = stack.enter_context(closing(Checkpoints(folder, settings.checkpoint.keep, identity)))
        start = checkpoints.resume_step()
        if start > settings.steps:
            raise UsageError(f"{folder}: is at step {start}, past the {settings.steps} asked for. Raise --steps.")
        events.note(_opening(split, start, settings.steps))
        metrics = None
        if leads:
            write_text(workspace / "split.json", split.to_json())
            metrics = stack.enter_context(closing(Metrics(workspace, start, settings.log.tensorboard)))

        training, checking = _sources(run, split, recipe, cache, events)
        trainer = Trainer(model, settings, mesh)
        state = (
            checkpoints.restore(start, trainer.template) if start else trainer.init(run.base_weights.get(run.trained))
        )
        validation = Validation(trainer, checking, held_out=bool(split.validation))
        state = Loop(trainer, _loader(training, run, mesh), validation, checkpoints, metrics, events).run(state, start)

        losses = validation.losses(state.ema)
        weights = jax.device_get(jax.jit(lambda ema: ema, out_shardings=replicated(mesh))(state.ema))
        with together():
            if leads:
                check_output(output, workspace, overwrite)  # again, as the run may have taken days
                retired = export(output, workspace, lambda folder: run.write(folder, weights, split, losses))
                events.note(f"Wrote {output}." + (f" The prior it replaced is in {retired}." if retired else ""))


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


def _sources(run: Run, split: Split, recipe: Recipe, cache: Path, events: Events) -> tuple[Source, Source]:
    if isinstance(parse(run.spec).network(run.trained), TwoStage):
        blind = Prior(run.spec, run.base_weights, run.codec).with_settings({"hybrid.mode": "blind"}).restorer
        return make_pair_sources(split, recipe, run.config, blind)
    return make_sources(split, recipe, run.codec, run.config, cache, events)


def _loader(source: Source, run: Run, mesh: Mesh) -> Callable[[int], jax.Array]:
    config = run.config
    rows_at = make_batches(source, config.seed, local_rows(mesh, config.batch), config.data.reuse)
    assemble = make_assembler(mesh, config.batch)
    return lambda step: assemble(rows_at(step))


def _opening(split: Split, start: int, steps: int) -> str:
    minutes = sum(recording.seconds for recording in split.train) / 60
    return (
        f"{f'Resuming at step {start} of {steps}' if start else f'Training for {steps} steps'}. "
        f"Sound: {minutes:.1f} min; files: {len(split.train)}; performers: {len(by_performer(split.train))}, "
        f"and {len(by_performer(split.validation + split.test))} held out; devices: {jax.device_count()}."
    )
