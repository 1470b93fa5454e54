"""Check all that a run would, train nothing, and say what it would take."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AbstractMesh
from ml_collections import ConfigDict

from loudar_jax.backend.cpu import host_device
from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.priors.kinds import Spec
from loudar_jax.storage.locations import Location, check_writable, locate, scratch_folder
from loudar_jax.storage.urls import Url
from loudar_jax.training.cluster.sharding import AXES, make_mesh, state_shardings
from loudar_jax.training.config import load_config, steps_of
from loudar_jax.training.data.batches import Source, make_batches
from loudar_jax.training.data.cache import SHARD_EXAMPLES, Cache, CachedExamples, Shard
from loudar_jax.training.data.examples import encode
from loudar_jax.training.data.tars import list_tars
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
    "utilisation is an assumption. Compiling, validation and checkpoints are not in the time."
)


class Cost(NamedTuple):
    state: int  # bytes on each device
    temporaries: int
    flops: float  # of the whole batch, forward and backward
    checkpoint: int  # bytes of the whole state, and of the prior's weights


def step_cost(spec: Spec, config: ConfigDict, example: Any, where: Slice) -> Cost:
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
    stored = _bytes((trainer.template, trainer.template.ema))
    return Cost(sum(jax.tree.leaves(sizes)), memory.temp_size_in_bytes, config.batch * counts["flops"], stored)


def _bytes(arrays: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays) if np.ndim(leaf))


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
    """The lines of the report. It joins no cluster, and leaves only the corpus's index and copies."""
    if not 0 < utilisation <= 1:
        raise UsageError(f"--utilisation: expected a share above 0 and up to 1, got {utilisation}.")
    with set_up(request, events, named_slice(slice_name, "auto").devices if slice_name else None, alone=True) as setup:
        run, places = setup.run, setup.places
        check_writable(places.cache)
        hardware = partial(named_slice, slice_name) if slice_name else slice_at_hand
        where = hardware(run.config.compute.precision)
        minutes = sum(take.seconds for take in setup.split.train) / 60
        rows = [
            ("Data", f"{request.data}: {len(setup.split.train):,} files and {minutes:,.1f} min to train on"),
            ("Prior", f"{places.output} can be written"),
            ("Cache", f"{places.cache} can be written"),
            ("Slice", _described(where)),
            *_data_rows(request, setup, hardware, utilisation),
        ]
        for stage, folder in zip(run.stages, places.checkpoints, strict=True):
            if len(run.stages) > 1:
                rows.append(("Stage", f"the {PARTS[trained_by(stage)]}"))
            rows += _stage_rows(setup, stage, folder, where, utilisation)
    return [*(f"{label:<12} {text}" for label, text in rows), _CAVEAT]


def _data_rows(
    request: Request, setup: Setup, hardware: Callable[[str], Slice], utilisation: float
) -> Iterator[tuple[str, str]]:
    config, codec, (training, checking, _) = setup.run.config, setup.run.codec, setup.split
    recipe, shards, data = setup.recipe(config), setup.shards, locate(request.data)
    sides = 1 if recipe.pairs == "none" else 2
    if not (shards or codec.is_cheap):
        plain = dataclasses.replace(recipe, augment=None)
        caches = [
            Cache(training, recipe, codec, config, config.cache.copies, setup.places.cache),
            Cache(checking, plain, codec, config, 1, setup.places.cache),
        ]
        shards = [shard for cache in caches for shard in cache.shards]
        missing = [shard for cache in caches for shard in cache.missing()]
        text = f"{len(missing):,} of {len(shards):,} shards are still to be made"
        if missing:
            where = hardware(getattr(codec, "precision", "float32"))
            seconds = _encoding_seconds(caches[0], codec, recipe.level, where, utilisation)
            text += f", in {_time(seconds * sum(shard.examples for shard in missing))}"
        yield "Encoding", text

    is_copied = not setup.shards and (isinstance(data, Url) or list_tars(data))
    files = {side.path: side.size for takes in setup.split for take in takes for side in (take, take.degraded) if side}
    audio = f"up to {_size(sum(files.values()))} of audio on each host" if is_copied else "no audio is copied"
    latents = 4 * sides * config.network.frames * codec.channels * sum(shard.examples for shard in shards)
    on_each = " on each host" if any(shard.stored for shard in shards) else ""
    yield "Disk", f"{audio}; {_size(latents)} of latents{on_each}" if shards else audio


def _encoding_seconds(cache: Cache, codec: Codec, level: float, where: Slice, utilisation: float) -> float:
    """For one example: the hosts' reading or the devices' arithmetic, whichever is slower."""
    examples = cache.audio(cache.shards[:1])
    began = time.perf_counter()
    audio = list(examples)
    reading = (time.perf_counter() - began) / len(audio) / where.processes
    counts: Any = encode.lower(codec, audio[0][0], level).cost_analysis()
    return max(reading, len(audio[0]) * counts["flops"] / (where.devices * where.flops * utilisation))


def _stage_rows(
    setup: Setup, stage: ConfigDict, folder: Location, where: Slice, utilisation: float
) -> Iterator[tuple[str, str]]:
    start = 0
    if folder.exists():
        identity = setup.run.identity(stage, setup.split)
        with closing(Checkpoints(str(folder), stage.checkpoint.keep, identity, read_only=True)) as checkpoints:
            start = checkpoints.resume_step(steps_of(stage))
    with _source(setup, stage) as source:
        rate, example = loader_rate(source, max(1, stage.batch // where.processes))
    cost = step_cost(setup.run.spec, stage, example, where)
    kept = (stage.checkpoint.keep + 1) * (cost.checkpoint + _bytes(setup.run.codec))
    resumes = f", and the run resumes at step {start:,}" if start else ""
    yield "Checkpoints", f"{folder} can be written, and will hold up to {_size(kept)}{resumes}"
    yield "Memory", _memory(cost, where)

    seconds, steps = cost.flops / (where.devices * where.flops * utilisation), steps_of(stage) - start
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
    """The training source. A shard of zeros stands in for latents, which could take hours to encode or fetch."""
    codec = setup.run.codec
    if codec.is_cheap and not setup.shards:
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


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def _time(seconds: float) -> str:
    return f"{seconds / 3600:,.1f} hours" if seconds >= 3600 else f"{seconds / 60:.1f} minutes"
