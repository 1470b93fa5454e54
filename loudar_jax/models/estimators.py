"""Clean-latent estimates from a trained network.

Rotary positions extrapolate only a little, so a latent longer than the training length is run in tiles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

TIME_INPUTS: dict[str, Callable[[Array], Array]] = {
    "t": lambda sigma: sigma / (1 + sigma),
    "tau": lambda sigma: sigma,
    "log": lambda sigma: jnp.log(sigma) / 4,
}

OVERLAP = 1 / 8  # of the training length. Tiles may run over that length by as much, which the networks bear.


def run(network: nn.Module, params: Any, x: Array, time: ArrayLike, condition: Array | None = None) -> Array:
    """Apply a network, passing `condition` only if there is one, so that an unconditional network need not take it."""
    inputs = (x, time) if condition is None else (x, time, condition)
    return jnp.asarray(network.apply({"params": params}, *inputs))


@dataclass(frozen=True)
class FlowDenoiser:
    """Eq. (6): `ẑ0 = z/(1 + σ) + sign·t·F(z/(1 + σ), time)`, with `t = σ/(1 + σ)`.

    Equal settings compare equal, so `Partial(denoiser, params)` never makes `jit` retrace.
    """

    network: nn.Module
    frames: int | None = None  # the training length, past which the latent is tiled
    sign: int = -1
    time_input: str = "t"

    def __call__(self, params: Any, z: Array, sigma: ArrayLike, condition: Array | None = None) -> Array:
        sigma = jnp.asarray(sigma, z.dtype)
        time = TIME_INPUTS[self.time_input](sigma)

        def velocity(x: Array, condition: Array | None) -> Array:
            return run(self.network, params, x, time, condition)

        x = z / (1 + sigma)
        return x + self.sign * sigma / (1 + sigma) * tiled(velocity, self.frames, x, condition)


@dataclass(frozen=True)
class AsFlow:
    """A converted network with another sign or time input, seen as the flow that the losses expect."""

    network: nn.Module
    sign: int
    time_input: str

    def apply(self, variables: Any, x: jax.Array, t: jax.Array, condition: jax.Array | None = None) -> jax.Array:
        time = TIME_INPUTS[self.time_input](t / jnp.maximum(1 - t, 1e-5))
        return -self.sign * jnp.asarray(self.network.apply(variables, x, time, condition))


@dataclass(frozen=True)
class Regression:
    """The supervised estimate: the network gives the change from the degraded latent to the clean one."""

    network: nn.Module
    frames: int | None = None

    def __call__(self, params: Any, z_y: Array) -> Array:
        return z_y + tiled(lambda x: run(self.network, params, x, 0.0), self.frames, z_y)


def initial_params(network: nn.Module, key: Array, channels: int, conditional: bool, frames: int = 8) -> Any:
    x = jnp.zeros((frames, channels))
    usual = (x, 0.0, x) if conditional else (x, 0.0)
    return network.init(key, *getattr(network, "blank_inputs", lambda: usual)())["params"]


def parameter_shapes(network: nn.Module, channels: int, conditional: bool, frames: int = 8) -> Any:
    return jax.eval_shape(lambda: initial_params(network, jax.random.key(0), channels, conditional, frames))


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
