"""Clean-latent estimates from a trained network."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.models.tiling import tiled

TIME_INPUTS: dict[str, Callable[[Array], Array]] = {
    "t": lambda sigma: sigma / (1 + sigma),
    "tau": lambda sigma: sigma,
    "log": lambda sigma: jnp.log(sigma) / 4,
}


def run(network: nn.Module, params: Any, x: Array, time: ArrayLike, condition: Array | None = None) -> Array:
    """Apply a network, passing `condition` only if there is one, so that an unconditional network need not take it."""
    inputs = (x, time) if condition is None else (x, time, condition)
    return jnp.asarray(network.apply({"params": params}, *inputs))


@dataclass(frozen=True)
class FlowDenoiser:
    """`ẑ0 = z/(1 + σ) + sign·t·F(z/(1 + σ), time)`, with `t = σ/(1 + σ)`.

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
