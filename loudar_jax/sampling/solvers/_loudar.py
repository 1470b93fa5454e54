"""LOUDAR (Švento et al., 2026): EDM's stochastic Euler sampler, guided through the denoiser."""

import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.sampling.rules import Estimate
from loudar_jax.sampling.state import Level, MStep, Solver, State, unchanged


def loudar() -> Solver:
    """The paper's. A step takes one forward and one backward pass of the denoiser."""
    return Solver(unchanged, _step)


def churn(z: Array, level: Level) -> tuple[Array, Array]:
    gamma, noise = level.scheme.gamma(level.sigma), jax.random.normal(level.key, z.shape)
    return z + level.sigma * jnp.sqrt(gamma * (2 + gamma)) * noise, level.sigma * (1 + gamma)


def _step(state: State, level: Level, m_step: MStep) -> tuple[State, Estimate]:
    z, sigma = churn(state.z, level)
    z0, pullback = jax.vjp(lambda z: level.denoise(z, sigma), z)
    state, estimate = m_step(state, z0, z, sigma)
    guidance = level.scheme.guidance(estimate, lambda gradient: pullback(gradient)[0])
    slope = (z - z0) / sigma + level.scheme.zeta * guidance
    return state._replace(z=z + (level.next_sigma - sigma) * slope), estimate
