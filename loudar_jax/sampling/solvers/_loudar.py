"""LOUDAR (Švento et al., 2026): EDM's stochastic Euler sampler, guided through the denoiser."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.sampling.rules import Estimate
from loudar_jax.sampling.state import Level, MStep, Solver, State, unchanged


def loudar_step(state: State, level: Level, m_step: MStep) -> tuple[State, Estimate]:
    """The paper's algorithm, from the noise level σ_i to σ_i+1. `restore_latent` scans it over the levels.

    Equations are numbered as in arXiv 2608.01972, where σ is τ.
    """
    # Churn: σ' = σ_i·(1 + γ), and z' = z + √(σ'² − σ_i²)·ε
    z, sigma = churn(state.z, level)

    # E-step, eqs. (6) and (11): ẑ0 = D(z', σ')
    z0, pullback = jax.vjp(lambda z: level.denoise(z, sigma), z)
    chex.assert_equal_shape([z0, z], custom_message="denoise(z, sigma) must give the shape of z")

    # M-step, eq. (12): with ẑ0 fixed, AdamW moves φ and r down ‖z_y − g_φ(ẑ0) − r‖₁
    state, estimate = m_step(state, z0, z, sigma)

    # Guidance, eq. (9): G = ∇_z' ‖z_y − g_φ(ẑ0(z')) − r‖², at unit RMS
    guidance = level.scheme.guidance(estimate, lambda gradient: pullback(gradient)[0])

    # Euler, eq. (13) with the score of eq. (5): z ← z' + (σ_i+1 − σ')·((z' − ẑ0)/σ' + ζ·G)
    slope = (z - z0) / sigma + level.scheme.zeta_at(sigma) * guidance
    return state._replace(z=z + (level.next_sigma - sigma) * slope), estimate


def loudar() -> Solver:
    """The paper's solver. A step takes one forward and one backward pass of the denoiser."""
    return Solver(unchanged, loudar_step)


def churn(z: Array, level: Level) -> tuple[Array, Array]:
    """EDM's churn: `z` with fresh noise, and the level that it then has."""
    gamma, noise = level.scheme.gamma(level.sigma), jax.random.normal(level.key, z.shape)
    return z + level.sigma * jnp.sqrt(gamma * (2 + gamma)) * noise, level.sigma * (1 + gamma)


def guided_slope(state: State, level: Level, m_step: MStep, z: Array, sigma: Array) -> tuple[State, Estimate, Array]:
    """The middle of `loudar_step`, for solvers of higher order. Gives the fitted state, the estimate, and dz/dσ."""
    z0, pullback = jax.vjp(lambda z: level.denoise(z, sigma), z)
    state, estimate = m_step(state, z0, z, sigma)
    guidance = level.scheme.guidance(estimate, lambda gradient: pullback(gradient)[0])
    return state, estimate, (z - z0) / sigma + level.scheme.zeta_at(sigma) * guidance
