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
            return jnp.asarray(self.network.apply({"params": params}, x, time, condition))

        x = z / (1 + sigma)
        return x + self.sign * sigma / (1 + sigma) * tiled(velocity, self.frames, x, condition)


def regress(network: nn.Module, params: Any, z_y: Array, frames: int | None = None) -> Array:
    """The supervised estimate: the network gives the change from the degraded latent to the clean one."""
    return z_y + tiled(lambda x: jnp.asarray(network.apply({"params": params}, x, 0.0)), frames, z_y)


def parameter_shapes(network: nn.Module, channels: int, conditional: bool) -> Any:
    x = jax.ShapeDtypeStruct((8, channels), jnp.float32)
    return jax.eval_shape(network.init, jax.random.key(0), x, 0.0, x if conditional else None)["params"]
