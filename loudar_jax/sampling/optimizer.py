"""The optimiser of the paper's M-step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import optax
from jax.flatten_util import ravel_pytree

LEARNING_RATE, WEIGHT_DECAY = 1e-4, 1.0


class PaperOptimizer(optax.GradientTransformation):
    at_rate: Callable[[Any], "PaperOptimizer"]  # the same at another learning rate


def paper_optimizer(rate: Any, residual_rate: float | None = None, decay: float = WEIGHT_DECAY) -> PaperOptimizer:
    """AdamW on φ and r. Without a rate of its own, r has φ's."""
    adamw = _flat_adamw(rate, decay)
    if residual_rate is not None and not (isinstance(rate, float) and rate == residual_rate):
        of_residual = optax.adamw(residual_rate, weight_decay=decay) if residual_rate else optax.set_to_zero()
        parts = {"operator": adamw, "residual": of_residual}
        adamw = optax.partition(parts, {name: name for name in parts})
    optimizer = PaperOptimizer(*adamw)
    optimizer.at_rate = partial(paper_optimizer, residual_rate=residual_rate, decay=decay)
    return optimizer


def _flat_adamw(rate: Any, decay: float) -> optax.GradientTransformation:
    """AdamW on one flat vector, which makes one fused update in place of one for each array."""
    adamw = optax.adamw(rate, weight_decay=decay)

    def update(gradient: Any, moments: optax.OptState, params: Any = None) -> tuple[Any, optax.OptState]:
        flat, unravel = ravel_pytree(gradient)
        updates, moments = adamw.update(flat, moments, ravel_pytree(params)[0])
        return unravel(updates), moments

    return optax.GradientTransformation(lambda params: adamw.init(ravel_pytree(params)[0]), update)
