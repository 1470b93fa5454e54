"""The sampler's loss, guidance and read-out for a small prior on the mel codec."""

import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.sampling.rules import Estimate, Pullback, unit_rms

ROUNDING = 0.1  # of the L1 loss's tip, in latent units: 1.3 dB
OVERSUBTRACTION = 1.4  # times what the operator explains


def smooth_error(prediction: Array, z_y: Array) -> Array:
    """L1 with a rounded tip. At a sharp one, a rounding error can flip a gradient's sign and change the result."""
    return (jnp.sqrt((prediction - z_y) ** 2 + ROUNDING**2) - ROUNDING).sum()


def direct_sound_guidance(estimate: Estimate, pullback: Pullback) -> Array:
    """Guidance for log-spectral latents that discounts bins where the operator adds much, as in a reverb tail.

    Such a bin holds the random fine structure of the reverb, which says nothing of the dry sound.
    """
    prediction, through_operator = jax.vjp(estimate.predict, estimate.z0)
    trust = jnp.exp(-jax.nn.relu(prediction - estimate.z0))
    (gradient,) = through_operator(trust * (prediction - estimate.z_y))
    return unit_rms(pullback(gradient), estimate.valid)


def unexplained(estimate: Estimate) -> Array:
    """Take off what the operator explains, `g(ẑ0) − ẑ0`, and keep the rest, so that a small prior's errors cancel.

    Guidance leaves part of the effect inside ẑ0, so the operator falls short, and somewhat more is taken off.
    """
    return estimate.z_y - OVERSUBTRACTION * (estimate.predict(estimate.z0) - estimate.z0)
