"""DiffPIR (Zhu et al., 2023): denoise, take a proximal step towards the recording, and add noise again."""

import jax
from jax import Array

from loudar_jax.errors import UsageError
from loudar_jax.sampling.rules import Estimate
from loudar_jax.sampling.state import UNGUIDED, Level, MStep, Solver, State, is_known, unchanged


def diffpir(noise: float = 0.3, fresh: float = 1.0, iterations: int = 6) -> Solver:
    """The DiffPIR solver. A step takes one forward pass of the denoiser.

    Args:
        noise: How far the recording is trusted: the paper's `√λ·σ_n`.
        fresh: The share of the noise that is drawn anew: the paper's ζ.
        iterations: Of conjugate gradients, for the proximal step. A nonlinear operator is linearised at ẑ0.
    """
    if is_known((noise <= 0) | (fresh < 0) | (fresh > 1)) or iterations < 1:
        raise UsageError("solver: diffpir expects noise above 0, fresh from 0 to 1, and at least 1 of iterations.")

    def proximal(estimate: Estimate, rho: Array) -> Array:
        """argmin ‖z_y − g(x)‖² + ρ‖x − ẑ0‖²"""
        prediction, forward = jax.linearize(estimate.predict, estimate.z0)
        backward = jax.linear_transpose(forward, estimate.z0)
        (target,) = backward(estimate.z_y - prediction)
        move, _ = jax.scipy.sparse.linalg.cg(lambda d: backward(forward(d))[0] + rho * d, target, maxiter=iterations)
        return estimate.z0 + move

    def step(state: State, level: Level, m_step: MStep) -> tuple[State, Estimate]:
        z, sigma = state.z, level.sigma
        state, estimate = m_step(state, level.denoise(z, sigma), z, sigma)
        x = proximal(estimate, rho=(noise / sigma) ** 2)
        epsilon = (1 - fresh) ** 0.5 * (z - x) / sigma + fresh**0.5 * jax.random.normal(level.key, z.shape)
        return state._replace(z=x + level.next_sigma * epsilon), estimate._replace(z0=x)

    return Solver(unchanged, step, {"steps": 100, "sigma_min": 0.02, "inner_steps": 30}, UNGUIDED)
