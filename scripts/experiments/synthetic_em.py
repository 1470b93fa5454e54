#!/usr/bin/env python3
"""The paper's sampler and operator at work, on synthetic 64-channel latents whose distortion is known to us alone.

Trains a small DiT, distorts held-out latents with a causal map outside the operator's family, and prints the RMS
error before and after each way of restoring them. It takes a few minutes on a CPU.
"""

import argparse
from functools import partial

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
SETTINGS = {
    "The paper's": {},
    "ζ 1": {"zeta": 1.0},
    "ζ 1, from the recording at σ 2": {"zeta": 1.0, "start": "recording", "sigma_max": 2.0},
}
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train-steps", type=int, default=1000)
    parser.add_argument("--clips", type=int, default=8)
    arguments = parser.parse_args()

    denoise = train(jax.random.key(0), arguments.train_steps)
    clean_keys, distortion_keys, keys = jax.random.split(jax.random.key(1), (3, arguments.clips))
    z0, truths = jax.vmap(clean_latent)(clean_keys), jax.vmap(draw_distortion)(distortion_keys)
    z_y = jax.vmap(distort)(truths, z0)

    def error(known: bool = False, **settings: object) -> float:
        def restore(key: jax.Array, z_y: jax.Array, truth: dict) -> jax.Array:
            given = {"operator": lj.Operator(lambda key, z_y: truth, distort)} if known else {}
            return lj.restore_latent(key, z_y, denoise, **given, **settings).z0

        return float(jnp.sqrt(jnp.mean((jax.jit(jax.vmap(restore))(keys, z_y, truths) - z0) ** 2)))

    print(f"Distorted input: {jnp.sqrt(jnp.mean((z_y - z0) ** 2)):.3f}\n")
    print("| Settings | Frozen operator | Blind EM | True operator |\n|---|---|---|---|")
    for name, settings in SETTINGS.items():
        errors = error(inner_steps=0, **settings), error(**settings), error(True, inner_steps=0, **settings)
        print(f"| {name} | " + " | ".join(f"{value:.3f}" for value in errors) + " |", flush=True)


if __name__ == "__main__":
    main()
