"""What the sampler needs from an operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


def no_penalty(params: Any) -> float:
    return 0.0


class Operator(NamedTuple):
    """`init(key, z_y) → params` and `apply(params, z) → z`, both pure. The sampler owns the residual.

    `penalty(params)` is added to the M-step's loss: it says which effects are unlikely.
    """

    init: Callable[[Array, Array], Any]
    apply: Callable[[Any, Array], Array]
    penalty: Callable[[Any], Array | float] = no_penalty


def delay(z: Array, frames: int) -> Array:
    """Shift towards later frames, with zeros before the start."""
    return jnp.pad(z, ((frames, 0), (0, 0)))[: len(z)]
