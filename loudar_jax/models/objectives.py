"""Training losses, each for one example. `z_y` is the degraded latent, which the diffusion prior never sees."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.codecs.mel import AUDIBLE_RANGE, LOG_SCALE, LOUD_RANGE
from loudar_jax.models.estimators import Regression, run

T_MIN = 1e-5
QUIET = -1.8  # the floor of a mel latent


def conditional_loss(
    network: nn.Module, params: Any, key: Array, z0: Array, z_y: Array | None, t: Array | None = None
) -> Array:
    """Rectified flow: from `(1 − t)·z0 + t·ε`, which is `z_τ/(1 + τ)`, predict `ε − z0`."""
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
    """The paper's squared error for its DiT. The U-Net knows that its latent is a spectrum, and is judged so."""
    estimate = Regression(network)(params, z_y)
    return spectral_error(estimate, z0) if getattr(network, "is_spectral", False) else jnp.mean((estimate - z0) ** 2)


def spectral_error(estimate: Array, z0: Array) -> Array:
    """Absolute error, so that a doubtful bin is left alone, with little weight on the overall gain or on faint bins.

    The root makes a mildly processed example count nearly as much as a wrecked one.
    """
    loud = z0 > z0.max() - LOUD_RANGE
    gain = jnp.sum((estimate - z0) * loud) / loud.sum()
    # The latent's own floor does not move with the gain.
    levelled = estimate - gain * jnp.clip(z0 - QUIET, 0, 1)
    floor = z0.max() - AUDIBLE_RANGE
    error = jax.nn.leaky_relu(levelled - floor, 0.2) - jax.nn.leaky_relu(z0 - floor, 0.2)
    # The few loudest bins hold the waveform, and a mean over all bins hardly sees them.
    peaks = jnp.sum(jax.nn.softmax(LOG_SCALE / 2 * z0, axis=None) * jnp.abs(error))
    return jnp.sqrt(jnp.abs(error).mean() + 0.1 * peaks + 0.1 * jnp.abs(gain) + 0.1)
