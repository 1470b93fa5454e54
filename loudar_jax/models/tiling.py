"""Run a network on a latent longer than it was trained on. Rotary positions extrapolate only a little."""

from collections.abc import Callable
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

OVERLAP = 1 / 8  # of the training length. Tiles may run over that length by as much, which the networks bear.


def plan_tiles(total: int, trained: int) -> tuple[list[int], int]:
    """The starts and the length of the fewest, shortest tiles that cover `total` frames and overlap enough."""
    overlap = int(trained * OVERLAP)
    count = max(1, ceil((total - overlap) / trained))
    frames = ceil((total - overlap) / count) + overlap
    return np.linspace(0, total - frames, count).round().astype(int).tolist(), frames


def tiled(function: Callable[..., Array], trained: int | None, x: Array, *others: Array | None) -> Array:
    """Apply `function` to overlapping tiles of its arguments, and cross-fade the results."""
    total = len(x)
    starts, frames = plan_tiles(total, trained or total)
    if len(starts) == 1:
        return function(x, *others)
    tiles = jax.tree.map(lambda a: jnp.stack([a[start : start + frames] for start in starts]), (x, *others))
    taper = np.minimum(np.arange(frames) + 1, frames - np.arange(frames)).astype(np.float32)[:, None]
    margins = [((start, total - frames - start), (0, 0)) for start in starts]
    weight = sum(np.pad(taper, margin) for margin in margins)
    results = jax.vmap(function)(*tiles)
    return jnp.asarray(sum(jnp.pad(results[k] * taper, margin) for k, margin in enumerate(margins)) / weight)


def mirrored_into_padding(z: Array, valid: Array) -> Array:
    """Fill padded frames with a reflection of the valid ones. A sudden drop would read as a lack of reverb."""
    counted = valid > 0
    last, places = jnp.maximum(counted.sum() - 1, 1), jnp.argsort(~counted, stable=True)
    # Each frame of padding goes on from the valid frame before it, along the valid ones and back.
    before = jax.lax.cummax(jnp.where(counted, jnp.arange(len(z)), -1))
    along = jnp.cumsum(counted) - 1 + jnp.arange(len(z)) - before
    return z[places[last - jnp.abs(along % (2 * last) - last)]]
