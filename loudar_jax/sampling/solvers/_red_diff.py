"""RED-diff (Mardani et al., 2024): descend on one clean latent μ, with the denoiser as its regulariser."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from loudar_jax.errors import UsageError
from loudar_jax.sampling.rules import Estimate
from loudar_jax.sampling.state import UNGUIDED, Level, MStep, Solver, State, is_known


def red_diff(weight: float = 2.0, learning_rate: float = 0.1) -> Solver:
    """The RED-diff solver. A step takes one forward pass of the denoiser. The state's `z` is μ.

    Args:
        weight: The paper's λ. The regulariser's gradient is `λ·σ·(ε̂ − ε)`, which is `λ·(μ − ẑ0)`.
        learning_rate: Adam's, for μ.
    """
    if is_known((weight < 0) | (learning_rate <= 0)):
        raise UsageError("solver: red_diff expects a weight of at least 0, and a learning_rate above 0.")
    adam = optax.adam(learning_rate, b1=0.9, b2=0.99)

    def init(state: State, clean: Array) -> State:
        return state._replace(z=clean, memory=adam.init(clean))

    def step(state: State, level: Level, m_step: MStep) -> tuple[State, Estimate]:
        mu, sigma = state.z, level.sigma
        z = mu + sigma * jax.random.normal(level.key, mu.shape)
        state, estimate = m_step(state, level.denoise(z, sigma), z, sigma)
        mismatch = jax.grad(lambda mu: jnp.sum((estimate.z_y - estimate.predict(mu)) ** 2))(mu)
        update, moments = adam.update(mismatch + weight * (mu - estimate.z0), state.memory)
        return state._replace(z=mu + update, memory=moments), estimate._replace(z0=mu + update)

    return Solver(init, step, {"sigma_max": 5.0, "sigma_min": 0.1}, UNGUIDED)
