"""Run a network on a latent longer than it was trained on. Rotary positions do not extrapolate."""

from collections.abc import Callable
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MIN_OVERLAP = 1 / 8


def tile_starts(total: int, frames: int) -> list[int]:
    """The fewest evenly spread tiles that cover `total` frames and overlap enough."""
    stride = max(1, int(frames * (1 - MIN_OVERLAP)))
    return np.linspace(0, total - frames, ceil((total - frames) / stride) + 1).round().astype(int).tolist()


def tiled(function: Callable[..., Array], frames: int | None, x: Array, *others: Array | None) -> Array:
    """Apply `function` to overlapping tiles of its arguments, and cross-fade the results."""
    total = len(x)
    if frames is None or total <= frames:
        return function(x, *others)
    starts = tile_starts(total, frames)
    tiles = jax.tree.map(lambda a: jnp.stack([a[start : start + frames] for start in starts]), (x, *others))
    taper = np.minimum(np.arange(frames) + 1, frames - np.arange(frames)).astype(np.float32)[:, None]
    margins = [((start, total - frames - start), (0, 0)) for start in starts]
    weight = sum(np.pad(taper, margin) for margin in margins)
    results = jax.vmap(function)(*tiles)
    return jnp.asarray(sum(jnp.pad(results[k] * taper, margin) for k, margin in enumerate(margins)) / weight)
