"""The replaceable rules of a step: the M-step's loss, the guidance and the read-out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

ROUNDING = 0.1
OVERSUBTRACTION = 1.4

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
    return jnp.abs(prediction - z_y).sum()


def smooth_error(prediction: Array, z_y: Array) -> Array:
    """L1 with a rounded tip. At a sharp one, a rounding error can flip a gradient's sign and change the result."""
    return (jnp.sqrt((prediction - z_y) ** 2 + ROUNDING**2) - ROUNDING).sum()


def unit_rms(x: Array, valid: Array | None = None) -> Array:
    """Scale one clip's array to an RMS of 1 over its `valid` frames, however small it is. Zero stays zero."""
    counted = jnp.ones_like(x) if valid is None else jnp.broadcast_to(valid[:, None] > 0, x.shape)
    peak = jnp.abs(x * counted).max()
    x = x / jnp.where(peak > 0, peak, 1.0)
    return x / jnp.sqrt(jnp.where(peak > 0, jnp.sum(x**2 * counted) / jnp.maximum(counted.sum(), 1), 1.0))


def normalised_guidance(estimate: Estimate, pullback: Pullback) -> Array:
    """The paper's: the gradient of the squared mismatch, at unit RMS."""
    gradient = jax.grad(lambda z0: jnp.sum((estimate.z_y - estimate.predict(z0)) ** 2))(estimate.z0)
    return unit_rms(pullback(gradient), estimate.valid)


def direct_sound_guidance(estimate: Estimate, pullback: Pullback) -> Array:
    """For log-spectral latents: trust the recording less where the operator adds much, as under a reverb tail.

    Such a bin holds the random fine structure of the reverb, which says nothing of the dry sound.
    """
    prediction, through_operator = jax.vjp(estimate.predict, estimate.z0)
    trust = jnp.exp(-jax.nn.relu(prediction - estimate.z0))
    (gradient,) = through_operator(trust * (prediction - estimate.z_y))
    return unit_rms(pullback(gradient), estimate.valid)


def denoised(estimate: Estimate) -> Array:
    """The paper's read-out: ẑ0."""
    return estimate.z0


def unexplained(estimate: Estimate) -> Array:
    """Take off what the operator explains, `g(ẑ0) − ẑ0`, and keep the rest, so that a small prior's errors cancel.

    Guidance leaves part of the effect inside ẑ0, so the operator falls short, and somewhat more is taken off.
    """
    return estimate.z_y - OVERSUBTRACTION * (estimate.predict(estimate.z0) - estimate.z0)
