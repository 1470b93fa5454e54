"""Synthetic 64-channel latents, a small DiT trained on them, and causal distortions outside the operator's family."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

import loudar_jax as lj
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import FlowDenoiser
from loudar_jax.models.objectives import diffusion_loss
from loudar_jax.operators.operator import delay

FRAMES, CHANNELS, FACTORS, BATCH = 64, 64, 6, 16
NETWORK = DiT(CHANNELS, width=96, depth=2, heads=3)
_WORLD = np.random.default_rng(0).normal(size=(2 * FACTORS, CHANNELS)).astype(np.float32)


def clean_latent(key: jax.Array) -> jax.Array:
    """A few slow oscillations, through a fixed nonlinear map, at about unit variance."""
    speed, phase = jax.random.uniform(key, (2, 1, FACTORS))
    factors = jnp.sin((0.1 + 0.5 * speed) * jnp.arange(FRAMES)[:, None] + 2 * jnp.pi * phase)
    return jnp.concatenate([factors, factors * jnp.roll(factors, 1, axis=1)], axis=1) @ _WORLD / 2.1


def draw_distortion(key: jax.Array) -> dict[str, jax.Array]:
    down, up, offset = jax.random.split(key, 3)
    return {
        "down": jax.random.normal(down, (3 * CHANNELS, 8)) / (3 * CHANNELS) ** 0.5,
        "up": jax.random.normal(up, (8, CHANNELS)) * 0.3,
        "offset": jax.random.normal(offset, (1, CHANNELS)) * 0.3,
    }


def distort(params: dict[str, jax.Array], z: jax.Array) -> jax.Array:
    history = jnp.concatenate([delay(z, lag) for lag in range(3)], axis=1)
    return z + jnp.tanh(history @ params["down"]) @ params["up"] + params["offset"]


def train(key: jax.Array, steps: int) -> Partial:
    optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, 4e-3, steps // 20, steps), b2=0.99)

    def loss(params: dict, key: jax.Array) -> jax.Array:
        data_key, noise_key = jax.random.split(key)
        return diffusion_loss(NETWORK, params, noise_key, clean_latent(data_key))

    def update(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        params, moments = carry
        grads = jax.grad(lambda params: jax.vmap(partial(loss, params))(jax.random.split(key, BATCH)).mean())(params)
        updates, moments = optimizer.update(grads, moments)
        return (optax.apply_updates(params, updates), moments), None

    params = jax.jit(NETWORK.init)(key, jnp.zeros((FRAMES, CHANNELS)), 0.0)["params"]
    (params, _), _ = jax.lax.scan(update, (params, optimizer.init(params)), jax.random.split(key, steps))
    return Partial(FlowDenoiser(NETWORK), params)


class Clips(NamedTuple):
    keys: jax.Array
    z0: jax.Array
    z_y: jax.Array
    truths: dict[str, jax.Array]


def draw_clips(seed: int, count: int) -> Clips:
    clean_keys, distortion_keys, keys = jax.random.split(jax.random.key(seed), (3, count))
    z0, truths = jax.vmap(clean_latent)(clean_keys), jax.vmap(draw_distortion)(distortion_keys)
    return Clips(keys, z0, jax.vmap(distort)(truths, z0), truths)


def restorer(denoise: Partial, clips: Clips, known: bool = False, **settings: Any) -> Callable[[], lj.Fit]:
    """Compiled already, so that it can be timed. If `known`, each clip's operator is its true distortion."""

    def restore(key: jax.Array, z_y: jax.Array, truth: dict) -> lj.Fit:
        given = {"operator": lj.Operator(lambda key, z_y: truth, distort), "inner_steps": 0} if known else {}
        return lj.restore_latent(key, z_y, denoise, **settings | given)

    arguments = clips.keys, clips.z_y, clips.truths
    compiled = jax.jit(jax.vmap(restore)).lower(*arguments).compile()
    return lambda: jax.block_until_ready(compiled(*arguments))


def rms(x: jax.Array) -> float:
    return float(jnp.sqrt(jnp.mean(x**2)))
