"""What a step costs, by the compiler's count for one device, and what the loader gives, by the clock."""

import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AbstractMesh
from ml_collections import ConfigDict

from loudar_jax.backend.cpu import host_device
from loudar_jax.settings import Settings
from loudar_jax.training.cluster.sharding import AXES, make_mesh, state_shardings
from loudar_jax.training.config import load_config
from loudar_jax.training.data.batches import Source, make_batches
from loudar_jax.training.model import make_model, trained_by
from loudar_jax.training.planning.slices import Slice
from loudar_jax.training.step import Trainer

_TIMED_SECONDS, _MOST_ROWS = 2, 16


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
