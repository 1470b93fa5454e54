"""The replaceable rules of a step: the M-step's loss, the guidance and the read-out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Denoiser = Callable[[Array, Array], Array]  # (z, σ) ↦ ẑ0


class Estimate(NamedTuple):
    """What a step knows after its M-step."""

    z_y: Array
    z0: Array
    sigma: Array
    operator_params: Any
    predict: Callable[[Array], Array]  # z ↦ g_φ(z) + r; on padding it gives z_y, so that no error arises there
    z: Array  # the noisy latent behind ẑ0
    key: Array  # new at each step, and used by nothing else
    valid: Array  # (frames,): 1, but 0 on padding
    denoise: Denoiser


Pullback = Callable[[Array], Array]  # a gradient with respect to ẑ0 ↦ the one with respect to the noisy latent
Loss = Callable[[Array, Array], Array]  # (prediction, z_y) ↦ scalar
Guidance = Callable[[Estimate, Pullback], Array]
Readout = Callable[[Estimate], Array]


def absolute_error(prediction: Array, z_y: Array) -> Array:
    """The paper's M-step loss: the first term of eq. (12). AdamW's weight decay stands for the other two."""
    return jnp.abs(prediction - z_y).sum()


def unit_rms(x: Array, valid: Array | None = None) -> Array:
    """Scale one clip's array to an RMS of 1 over its `valid` frames, however small it is. Zero stays zero."""
    counted = jnp.ones_like(x) if valid is None else jnp.broadcast_to(valid[:, None] > 0, x.shape)
    peak = jnp.abs(x * counted).max()
    x = x / jnp.where(peak > 0, peak, 1.0)
    return x / jnp.sqrt(jnp.where(peak > 0, jnp.sum(x**2 * counted) / jnp.maximum(counted.sum(), 1), 1.0))


def normalised_guidance(estimate: Estimate, pullback: Pullback) -> Array:
    """The paper's, eq. (9): the gradient of the squared mismatch, at unit RMS."""
    gradient = jax.grad(lambda z0: jnp.sum((estimate.z_y - estimate.predict(z0)) ** 2))(estimate.z0)
    return unit_rms(pullback(gradient), estimate.valid)


def capped_guidance(estimate: Estimate, pullback: Pullback) -> Array:
    """The paper's guidance, with no frame above unit RMS. A gradient through a codec is huge in a few frames."""
    guidance = normalised_guidance(estimate, pullback)
    return guidance / jnp.maximum(jnp.sqrt(jnp.mean(guidance**2, axis=1, keepdims=True)), 1.0)


def denoised(estimate: Estimate) -> Array:
    """The paper's read-out: ẑ0."""
    return estimate.z0
