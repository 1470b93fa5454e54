"""DAPS (Zhang et al., 2025): solve the ODE to a clean latent, sample near it given the recording, and anneal."""

import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.errors import UsageError
from loudar_jax.sampling.rules import Estimate
from loudar_jax.sampling.state import UNGUIDED, Level, MStep, Solver, State, is_known, unchanged


def daps(noise: float = 0.1, ode_steps: int = 2, langevin_steps: int = 20, step_size: float = 0.2) -> Solver:
    """The DAPS solver. A step takes `ode_steps` forward passes of the denoiser.

    Args:
        noise: The spread β of the recording around the operator's prediction.
        ode_steps: Euler steps from the level down to 0.
        langevin_steps: Of the chain that samples `N(x; ẑ0, σ²)·N(z_y; g(x), β²)`.
        step_size: The chain's η, as a share of that density's variance under an operator of unit gain.
    """
    if is_known((noise <= 0) | (step_size <= 0)) or min(ode_steps, langevin_steps) < 1:
        raise UsageError("solver: daps expects noise and step_size above 0, and at least 1 of each kind of step.")

    def solve_ode(z: Array, level: Level) -> Array:
        def euler(z: Array, remaining: Array) -> tuple[Array, None]:
            return z + (level.denoise(z, level.sigma * remaining / ode_steps) - z) / remaining, None

        return jax.lax.scan(euler, z, jnp.arange(ode_steps, 0, -1, dtype=z.dtype))[0]

    def langevin(estimate: Estimate, key: Array) -> Array:
        def energy(x: Array) -> Array:
            mismatch = jnp.sum((estimate.z_y - estimate.predict(x)) ** 2)
            return jnp.sum((x - estimate.z0) ** 2) / (2 * estimate.sigma**2) + mismatch / (2 * noise**2)

        def move(x: Array, key: Array) -> tuple[Array, None]:
            return x - eta * jax.grad(energy)(x) + jnp.sqrt(2 * eta) * jax.random.normal(key, x.shape), None

        eta = step_size / (estimate.sigma**-2 + noise**-2)
        return jax.lax.scan(move, estimate.z0, jax.random.split(key, langevin_steps))[0]

    def step(state: State, level: Level, m_step: MStep) -> tuple[State, Estimate]:
        chain_key, noise_key = jax.random.split(level.key)
        state, estimate = m_step(state, solve_ode(state.z, level), state.z, level.sigma)
        x = langevin(estimate, chain_key)
        return state._replace(z=x + level.next_sigma * jax.random.normal(noise_key, x.shape)), estimate._replace(z0=x)

    return Solver(unchanged, step, {"steps": 100, "sigma_min": 0.05, "inner_steps": 30}, UNGUIDED)
