"""The optimiser, its learning rate and the EMA's decay, from a config."""

from collections.abc import Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from ml_collections import ConfigDict


def learning_rate(config: ConfigDict) -> optax.Schedule:
    peak, warmup = config.optimizer.learning_rate, min(config.optimizer.warmup, config.steps // 2)
    after = {
        "constant": optax.constant_schedule(peak),
        "linear": optax.linear_schedule(peak, 0.0, config.steps - warmup),
        "cosine": optax.cosine_decay_schedule(peak, config.steps - warmup),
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
    """The authors' ramp over `ema.ramp_examples`, or else one that averages about the last tenth of the run so far."""
    examples = config.ema.ramp_examples
    ramp = step * (config.batch / examples) if examples else step / (step + 9.0)
    return jnp.minimum(ramp, config.ema.decay)
