"""Work that is skipped where it is not wanted, under `vmap` too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from loudar_jax.settings import T


def when(wanted: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute() if wanted else otherwise`. Under `vmap` it computes only if some example wants it, unlike `cond`."""
    return either(wanted, jax.lax.cond(_in_any_example(jnp.asarray(wanted)), compute, lambda: otherwise), otherwise)


def either(first: Any, one: T, other: T) -> T:
    """Choose between two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


@custom_vmap
def _in_any_example(flag: Array) -> Array:
    return flag


@_in_any_example.def_vmap
def _over_a_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_example(flags.any()), False
