"""Training losses, each for one example. `z_y` is the degraded latent, which the diffusion prior never sees."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.models.estimators import Regression, run

T_MIN = 1e-5


def conditional_loss(
    network: nn.Module, params: Any, key: Array, z0: Array, z_y: Array | None, t: Array | None = None
) -> Array:
    """Rectified flow, eq. (7): from `(1 − t)·z0 + t·ε`, which is `z_τ/(1 + τ)`, predict `ε − z0`."""
    time_key, noise_key = jax.random.split(key)
    if t is None:
        t = jax.random.uniform(time_key, minval=T_MIN)
    noise = jax.random.normal(noise_key, z0.shape)
    velocity = run(network, params, (1 - t) * z0 + t * noise, t, z_y)
    return jnp.mean((velocity - (noise - z0)) ** 2)


def diffusion_loss(
    network: nn.Module, params: Any, key: Array, z0: Array, z_y: Array | None = None, t: Array | None = None
) -> Array:
    return conditional_loss(network, params, key, z0, None, t)


def regressor_loss(network: nn.Module, params: Any, key: Array, z0: Array, z_y: Array, t: Array | None = None) -> Array:
    return jnp.mean((Regression(network)(params, z_y) - z0) ** 2)
