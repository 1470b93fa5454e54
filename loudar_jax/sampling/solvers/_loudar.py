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
    """EDM's: `z` with fresh noise, and the level that it then has."""
    gamma, noise = level.scheme.gamma(level.sigma), jax.random.normal(level.key, z.shape)
    return z + level.sigma * jnp.sqrt(gamma * (2 + gamma)) * noise, level.sigma * (1 + gamma)


def guided_slope(state: State, level: Level, m_step: MStep, z: Array, sigma: Array) -> tuple[State, Estimate, Array]:
    """The E-step, the M-step and the guidance at `z`. Gives the fitted state, the estimate, and dz/dσ."""
    z0, pullback = jax.vjp(lambda z: level.denoise(z, sigma), z)
    state, estimate = m_step(state, z0, z, sigma)
    guidance, zeta = level.scheme.guidance(estimate, lambda gradient: pullback(gradient)[0]), level.scheme.zeta
    return state, estimate, (z - z0) / sigma + (zeta(sigma) if callable(zeta) else zeta) * guidance


def _step(state: State, level: Level, m_step: MStep) -> tuple[State, Estimate]:
    z, sigma = churn(state.z, level)
    state, estimate, slope = guided_slope(state, level, m_step, z, sigma)
    return state._replace(z=z + (level.next_sigma - sigma) * slope), estimate
