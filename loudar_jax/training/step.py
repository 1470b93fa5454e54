"""The training step and its optimiser, as pure functions of a state, and their compiled, sharded forms."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from loudar_jax.backend.cpu import low_memory_options
from loudar_jax.backend.precision import resolve_precision
from loudar_jax.models.objectives import T_MIN
from loudar_jax.training.cluster.sharding import AXES, by_example, replicated, state_shardings
from loudar_jax.training.config import steps_of

Params = Any


class Model(NamedTuple):
    init: Callable[[jax.Array], Params]
    # (params, key, one example of shape (sides, frames, channels), flow time) -> scalar
    loss: Callable[[Params, jax.Array, jax.Array, jax.Array], jax.Array]
    edge_layers: tuple[str, ...] = ()  # those at the network's inputs and outputs, which Muon leaves to Adam


class State(NamedTuple):
    step: jax.Array
    params: Params
    ema: Params
    optimizer: optax.OptState


class Result(NamedTuple):
    """A stage's averaged weights after so many steps, with their validation losses if those were measured."""

    weights: Params
    losses: dict[str, float]
    step: int


class Info(NamedTuple):
    loss: jax.Array
    gradient_norm: jax.Array
    learning_rate: jax.Array
    applied: jax.Array  # false if anything was not finite, and the weights stayed as they were


def _size(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])


class Trainer:
    """`init`, `step` and `evaluate`, compiled for a mesh when they are first called."""

    def __init__(self, model: Model, config: ConfigDict, mesh: Mesh) -> None:
        self.model, self.config, self.mesh = model, config, mesh
        self._optimizer = make_optimizer(config, model.edge_layers)
        shapes = jax.eval_shape(self._init, None)
        self.shardings = state_shardings(shapes, mesh)
        self.template = jax.tree.map(
            lambda leaf, sharding: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
            shapes,
            self.shardings,
        )
        batch, everywhere = by_example(mesh), replicated(mesh)
        self.init = jax.jit(self._init, out_shardings=self.shardings)
        self.step = jax.jit(
            self._step,
            in_shardings=(self.shardings, batch),
            out_shardings=(self.shardings, everywhere),
            donate_argnums=0,
            compiler_options=low_memory_options(),
        )
        self.evaluate = jax.jit(
            self._evaluate, in_shardings=(self.shardings.params, batch, None, None), out_shardings=everywhere
        )
        self._replicate = jax.jit(lambda params: params, out_shardings=everywhere)

    def on_host(self, params: Params) -> Params:
        """Weights as whole NumPy arrays. Every process must call this."""
        return jax.tree.map(np.array, self._replicate(params))

    def _key(self, purpose: int) -> jax.Array:
        return jax.random.fold_in(jax.random.key(jnp.uint32(self.config.seed)), purpose)

    def _init(self, params: Params | None) -> State:
        params = self.model.init(self._key(0)) if params is None else params
        return State(jnp.zeros((), jnp.int32), params, jax.tree.map(jnp.copy, params), self._optimizer.init(params))

    def _step(self, state: State, batch: jax.Array) -> tuple[State, Info]:
        noise_key, time_key = jax.random.split(jax.random.fold_in(self._key(1), state.step))
        # One flow time from each equal slice of the range: uniform still, but with less variance than free draws.
        size = _size(batch)
        times = (jax.random.uniform(time_key) + jnp.arange(size) / size) % 1
        examples = jax.random.split(noise_key, size), batch, T_MIN + (1 - T_MIN) * times
        loss, gradient = self._average(jax.value_and_grad(self._mean_loss), state.params, examples)
        gradient = jax.lax.with_sharding_constraint(gradient, self.shardings.params)

        # Muon multiplies matrices, and an accelerator rounds float32 operands unless it is told not to.
        exact = resolve_precision(self.config.compute.precision) == "float32"
        with jax.default_matmul_precision("highest" if exact else "default"):
            updates, optimizer = self._optimizer.update(gradient, state.optimizer, state.params)
        params = optax.apply_updates(state.params, updates)
        ema = optax.incremental_update(params, state.ema, 1 - ema_decay(self.config, state.step))
        norm = optax.tree.norm(gradient)
        applied = jnp.isfinite(jnp.stack([loss, norm, optax.tree.norm(updates)])).all()
        kept = optax.tree.where(applied, (params, ema, optimizer), (state.params, state.ema, state.optimizer))
        return State(state.step + 1, *kept), Info(
            loss, norm, jnp.asarray(learning_rate(self.config)(state.step)), applied
        )

    def _evaluate(self, params: Params, batch: jax.Array, index: jax.Array, time: jax.Array) -> jax.Array:
        """The loss at one flow time, with noise that is the same whenever batch `index` is evaluated."""
        keys = jax.random.split(jax.random.fold_in(self._key(2), index), _size(batch))
        return self._average(self._mean_loss, params, (keys, batch, jnp.full(_size(batch), time)))

    def _mean_loss(self, params: Params, examples: Any) -> jax.Array:
        if len(examples[0]) == 1:  # under vmap, a `cond` would take both of its branches
            return self.model.loss(params, *jax.tree.map(lambda x: x[0], examples))
        return jax.vmap(self.model.loss, in_axes=(None, 0, 0, 0))(params, *examples).mean()

    def _average(self, function: Callable[[Params, Any], Any], params: Params, examples: Any) -> Any:
        """`function` of the whole batch, worked out on `compute.accumulate` parts in turn."""
        parts = self.config.compute.accumulate
        if parts == 1:
            return function(params, jax.lax.with_sharding_constraint(examples, by_example(self.mesh)))
        # Dealt out like cards, so that each part has examples on every device.
        dealt = jax.tree.map(lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), examples)
        dealt = jax.lax.with_sharding_constraint(dealt, NamedSharding(self.mesh, PartitionSpec(None, AXES)))
        zero = optax.tree.zeros_like(jax.eval_shape(function, params, jax.tree.map(lambda x: x[0], dealt)))
        total, _ = jax.lax.scan(lambda total, part: (optax.tree.add(total, function(params, part)), None), zero, dealt)
        return optax.tree.scale(1 / parts, total)


def learning_rate(config: ConfigDict) -> optax.Schedule:
    peak, steps = config.optimizer.learning_rate, steps_of(config)
    warmup = min(config.optimizer.warmup, steps // 2)
    after = {
        "constant": optax.constant_schedule(peak),
        "linear": optax.linear_schedule(peak, 0.0, steps - warmup),
        "cosine": optax.cosine_decay_schedule(peak, steps - warmup),
    }[config.optimizer.schedule]
    return optax.join_schedules([lambda step: peak * (step + 1) / (warmup + 1), after], [warmup])


def _hidden_matrices(params: Any, edge_layers: Collection[str]) -> Any:
    def choose(path: Any, leaf: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        hidden = not any(part.key in edge_layers for part in path)
        return optax.contrib.MuonDimensionNumbers() if hidden and getattr(leaf, "ndim", 0) == 2 else None

    return jax.tree.map_with_path(choose, params)


def make_optimizer(config: ConfigDict, edge_layers: Collection[str] = ()) -> optax.GradientTransformation:
    settings, rate = config.optimizer, learning_rate(config)
    if settings.name == "adamw":
        update = optax.adamw(rate, settings.b1, settings.b2, weight_decay=settings.weight_decay)
    else:
        # Scaled to the size of Adam's updates, so that one learning rate serves both.
        update = optax.contrib.muon(
            rate,
            weight_decay=settings.weight_decay,
            adam_b1=settings.b1,
            adam_b2=settings.b2,
            muon_weight_dimension_numbers=partial(_hidden_matrices, edge_layers=edge_layers),
            consistent_rms=0.2,
        )
    return optax.chain(optax.clip_by_global_norm(settings.clip or jnp.inf), update)


def ema_decay(config: ConfigDict, step: jax.Array) -> jax.Array:
    """The share of the average that a step keeps: the same for so many examples, however they are batched.

    It rises by the authors' ramp over `ema.ramp_examples`, or else so as to average the last tenth of the run so far.
    """
    ema = config.ema
    decays = config.batch / ema.examples  # in one step
    ramp = step * (config.batch / ema.ramp_examples) if ema.ramp_examples else step * decays / (step * decays + 9.0)
    return jnp.minimum(ramp, ema.decay) ** decays
