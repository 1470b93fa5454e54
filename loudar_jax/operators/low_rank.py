"""The paper's operator, g_φ of eq. (2): residual causal convolutions through a few channels."""

import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.backend.operations import einsum
from loudar_jax.errors import UsageError
from loudar_jax.operators.operator import Operator, delay

Layer = dict[str, Array]


def low_rank(rank: int = 12, kernel: int = 3, layers: int = 3, init_scale: float = 0.01) -> Operator:
    """The paper's operator, g_φ of eq. (2). With the defaults, it has 9,408 parameters on 64 channels.

    It starts within about `init_scale` of the identity. At exactly the identity, the ReLUs would pass no gradient.
    """
    if min(rank, kernel, layers) < 1:
        raise UsageError("operator: low_rank expects a rank, a kernel and layers of at least 1.")

    def init(key: Array, z_y: Array) -> list[Layer]:
        channels = z_y.shape[1]
        return [
            {
                "down": jax.random.normal(down_key, (kernel * channels, rank)) * (kernel * channels) ** -0.5,
                "up": jax.random.normal(up_key, (rank, channels)) * init_scale * rank**-0.5,
                "bias": jnp.zeros(channels),
            }
            for down_key, up_key in jax.random.split(key, (layers, 2))
        ]

    def convolve(layer: Layer, z: Array) -> Array:
        # Shifted slices and a matmul: inside a scan, a convolution's gradient is far slower on the CPU.
        history = jnp.concatenate([delay(z, lag) for lag in range(kernel)], axis=1)
        return einsum("tr,rc->tc", einsum("th,hr->tr", history, layer["down"]), layer["up"]) + layer["bias"][None]

    def apply(params: list[Layer], z: Array) -> Array:
        for layer in params[:-1]:
            z = z + jax.nn.relu(convolve(layer, z))
        return z + convolve(params[-1], z)

    return Operator(init, apply)
