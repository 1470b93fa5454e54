"""Check all that a run would, train nothing, and say what it would take."""

import math
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AbstractMesh
from ml_collections import ConfigDict

from loudar_jax.backend.cpu import host_device
from loudar_jax.errors import UsageError
from loudar_jax.settings import Settings
from loudar_jax.storage.locations import Location, check_writable, scratch_folder
from loudar_jax.training.cluster.agreement import together
from loudar_jax.training.cluster.sharding import AXES, make_mesh, state_shardings
from loudar_jax.training.config import load_config
from loudar_jax.training.data.batches import Source, make_batches
from loudar_jax.training.data.cache import SHARD_EXAMPLES, Cache, CachedExamples, Shard
from loudar_jax.training.events import Events
from loudar_jax.training.model import make_model, trained_by
from loudar_jax.training.outputs.card import PARTS
from loudar_jax.training.outputs.checkpoints import Checkpoints
from loudar_jax.training.planning.slices import Slice, named_slice, slice_at_hand
from loudar_jax.training.preparing.setup import Request, Setup, set_up
from loudar_jax.training.step import Trainer

_TIMED_SECONDS, _MOST_ROWS = 2, 16

_CAVEAT = (
    "These are estimates. Memory and FLOPs are XLA's count for a CPU, the loader was timed on this machine, and the "
    "utilisation is an assumption. Encoding, compiling, validation and checkpoints are not in the time."
)


class Cost(NamedTuple):
    state: int  # bytes on each device
    temporaries: int
    flops: float  # of the whole batch, forward and backward


def step_cost(spec: Settings, config: ConfigDict, example: Any, where: Slice) -> Cost:
    """Count a step's cost by compiling one device's share for the CPU. Sharding hardly changes the temporaries."""
    own = {"batch": config.batch // where.devices, "compute.fsdp": 1, "compute.precision": where.precision}
    alone = load_config(config, own)
    model = make_model(spec, alone.compute, trained_by(alone), alone.pairs.finished)
    trainer = Trainer(model, alone, make_mesh(alone, [host_device()]))
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((alone.batch, *leaf.shape), leaf.dtype), example)
    quickly: Any = {"xla_backend_optimization_level": 0}  # It is never run.
    memory: Any = trainer.step.lower(trainer.template, batch).compile(quickly).memory_analysis()

    fsdp = config.compute.fsdp or where.devices
    shardings = state_shardings(trainer.template, AbstractMesh((where.devices // fsdp, fsdp), AXES))
    sizes = jax.tree.map(
        lambda x, laid: math.prod(laid.shard_shape(x.shape)) * x.dtype.itemsize, trainer.template, shardings
    )
    # Of one example and not of the step, since the compiler counts a loop's body once.
    gradient = jax.jit(jax.grad(model.loss)).lower(trainer.template.params, jax.random.key(0), example, np.float32(0))
    counts: Any = gradient.cost_analysis()
    return Cost(sum(jax.tree.leaves(sizes)), memory.temp_size_in_bytes, config.batch * counts["flops"])


def loader_rate(source: Source, rows: int) -> tuple[float, Any]:
    """Time the loader. Returns the new examples that it makes in a second, and one of them."""
    rows = min(rows, _MOST_ROWS)
    batch_at = make_batches(source, 0, range(rows))
    example = jax.tree.map(lambda leaf: leaf[0], batch_at(0))  # which also compiles
    began, steps = time.perf_counter(), 0
    while time.perf_counter() - began < _TIMED_SECONDS:
        steps += 1
        batch_at(steps)
    return steps * rows / (time.perf_counter() - began), example


def dry_run(request: Request, slice_name: str | None, utilisation: float, events: Events) -> list[str]:
    """The lines of the report; none in any process but the first. It leaves only the corpus's index and copies."""
    if not 0 < utilisation <= 1:
        raise UsageError(f"--utilisation: expected a share above 0 and up to 1, got {utilisation}.")
    with set_up(request, events, named_slice(slice_name, "auto").devices if slice_name else None) as setup:
        run, places = setup.run, setup.places
        with together():
            check_writable(places.cache)
        precision = run.config.compute.precision
        where = named_slice(slice_name, precision) if slice_name else slice_at_hand(precision)
        minutes = sum(take.seconds for take in setup.split.train) / 60
        rows = [
            ("Data", f"{request.data}: {len(setup.split.train):,} files and {minutes:,.1f} min to train on"),
            ("Prior", f"{places.output} can be written"),
            ("Cache", f"{places.cache} can be written"),
            ("Slice", _described(where)),
        ]
        for stage, folder in zip(run.stages, places.checkpoints, strict=True):
            if len(run.stages) > 1:
                rows.append(("Stage", f"the {PARTS[trained_by(stage)]}"))
            rows += _stage_rows(setup, stage, folder, where, utilisation)
    return [*(f"{label:<12} {text}" for label, text in rows), _CAVEAT] if jax.process_index() == 0 else []


def _stage_rows(
    setup: Setup, stage: ConfigDict, folder: Location, where: Slice, utilisation: float
) -> Iterator[tuple[str, str]]:
    start = 0
    if folder.exists():
        identity = setup.run.identity(stage, setup.split)
        with closing(Checkpoints(str(folder), stage.checkpoint.keep, identity, read_only=True)) as checkpoints:
            start = checkpoints.resume_step(stage.steps)
    yield "Checkpoints", f"{folder} can be written" + (f", and the run resumes at step {start:,}" if start else "")
    if not setup.run.codec.is_cheap:
        cache = Cache(
            setup.split.train, setup.recipe(stage), setup.run.codec, stage, stage.cache.copies, setup.places.cache
        )
        yield "Encoding", f"{len(cache.missing()):,} of {len(cache.shards):,} training shards are still to be made"

    with _source(setup, stage) as source:
        rate, example = loader_rate(source, max(1, stage.batch // where.processes))
    cost = step_cost(setup.run.spec, stage, example, where)
    yield "Memory", _memory(cost, where)

    seconds, steps = cost.flops / (where.devices * where.flops * utilisation), stage.steps - start
    pace = f"{1000 * seconds:,.1f} ms at {utilisation:.0%} utilisation"
    yield "Step", f"{_flops(cost.flops)} for a batch of {stage.batch:,}: {pace}"
    needed = stage.batch / where.processes / stage.data.reuse / seconds
    loader = f"{rate:,.0f} examples a second in one process, of {math.ceil(needed):,} needed"
    yield "Loader", loader + (". TOO SLOW: raise data.reuse or data.workers" if rate < needed else "")
    slowed = f", or {_time(steps * seconds * needed / rate)} at this loader's pace" if rate < needed else ""
    yield "Time", f"{_time(steps * seconds)} for {steps:,} steps{slowed}"


def _memory(cost: Cost, where: Slice) -> str:
    total = cost.state + cost.temporaries
    parts = f"{cost.state / 1e9:.2f} of state and {cost.temporaries / 1e9:.2f} of temporaries"
    text = f"{total / 1e9:.2f} GB on each device: {parts}"
    if where.memory and total > where.memory:
        text += ". TOO MUCH: raise compute.accumulate, or set compute.remat=true or compute.fsdp=0"
    return text


@contextmanager
def _source(setup: Setup, stage: ConfigDict) -> Iterator[Source]:
    """The training source. For a costly codec, a shard of zeros stands in for the cache, which could take hours."""
    codec = setup.run.codec
    if codec.is_cheap:
        yield setup.sources(stage, setup.run.base_weights)[0]
        return
    sides = 1 if setup.recipe(stage).pairs == "none" else 2
    with scratch_folder() as folder:
        shard = Shard(folder / "zeros.npy", "", SHARD_EXAMPLES)
        np.save(shard.path, np.zeros((shard.examples, sides, stage.network.frames, codec.channels), np.float32))
        yield CachedExamples([shard], 1.0)


def _described(where: Slice) -> str:
    memory = f" and {where.memory / 1e9:.0f} GB" if where.memory else ""
    each = f"{_flops(where.flops)}/s in {where.precision}{memory}"
    return f"{where.name}; processes: {where.processes}; devices: {where.devices}, each of {each}"


def _flops(count: float) -> str:
    return f"{count / 1e12:,.1f} TFLOP" if count >= 1e12 else f"{count / 1e9:,.3g} GFLOP"


def _time(seconds: float) -> str:
    return f"{seconds / 3600:,.1f} hours" if seconds >= 3600 else f"{seconds / 60:.1f} minutes"
