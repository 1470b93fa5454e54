"""One step of LOUDAR: denoise, fit the operator, and move towards the recording."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from loudar_jax.errors import UsageError
from loudar_jax.sampling.rules import Estimate
from loudar_jax.sampling.scheme import Scheme

Denoiser = Callable[[Array, Array], Array]


class State(NamedTuple):
    key: Array
    taken: Array  # steps so far
    z: Array  # the noisy latent
    z0: Array  # the read-out so far
    operator_params: Any
    residual: Array
    optimizer_state: optax.OptState


class Info(NamedTuple):
    sigma: Array  # the noise level, after churn
    loss: Array  # the M-step's loss after its updates, per latent entry
    mismatch: Array  # the RMS of z_y − g(ẑ0) − r


def init(key: Array, z_y: Array, **settings: Any) -> State:
    """The state before the first step. `settings` are the keywords of `restore_latent`."""
    scheme, z_y = Scheme(**settings), jnp.asarray(z_y)
    if z_y.ndim != 2:
        raise UsageError(f"z_y: expected one clip, (frames, channels), got {z_y.shape}. Use jax.vmap for a batch.")
    key, noise_key, operator_key = jax.random.split(key, 3)
    start = scheme.start
    if isinstance(start, str):
        start = z_y if start == "recording" else 0.0
    z = jnp.asarray(start) + scheme.levels[0] * jax.random.normal(noise_key, z_y.shape)
    params = scheme.operator.init(operator_key, z_y) if scheme.operator_params is None else scheme.operator_params
    residual = jnp.zeros_like(z)
    optimizer_state = scheme.optimizer.init({"operator": params, "residual": residual})
    return State(key, jnp.zeros((), jnp.int32), z, jnp.zeros_like(z), params, residual, optimizer_state)


def step(state: State, z_y: Array, denoise: Denoiser, **settings: Any) -> tuple[State, Info]:
    """One EM step, with one forward and one backward pass of `denoise`. Give it the settings that `init` had."""
    scheme = Scheme(**settings)
    z, sigma = churn(scheme, state.key, state.taken, state.z)
    z0, pullback = jax.vjp(lambda z: denoise(z, sigma), z)  # E-step
    state = m_step(scheme, state, z0, z_y)

    predict = partial(_predict, scheme, state.operator_params, state.residual, z_y)
    estimate = Estimate(z_y, z0, sigma, state.operator_params, predict)
    guidance = scheme.guidance(estimate, lambda gradient: pullback(gradient)[0])
    slope = (z - z0) / sigma + scheme.zeta * guidance
    z = z + (scheme.levels[state.taken + 1] - sigma) * slope

    # A running mean over the last steps; before them, each read-out replaces the one before.
    averaged = jnp.maximum(state.taken + 1 - max(scheme.length - scheme.readout_steps, 0), 1)
    readout = state.z0 * (1 - 1 / averaged) + scheme.readout(estimate) / averaged

    prediction = predict(z0)
    info = Info(sigma, scheme.loss(prediction, z_y) / z_y.size, jnp.sqrt(jnp.mean((z_y - prediction) ** 2)))
    return state._replace(taken=state.taken + 1, z=z, z0=readout), info


def churn(scheme: Scheme, key: Array, count: Array, z: Array) -> tuple[Array, Array]:
    sigma = scheme.levels[count]
    gamma = scheme.gamma(sigma)
    noise = jax.random.normal(jax.random.fold_in(key, count), z.shape)
    return z + sigma * jnp.sqrt(gamma * (2 + gamma)) * noise, sigma * (1 + gamma)


def m_step(scheme: Scheme, state: State, z0: Array, z_y: Array) -> State:
    """Fit φ and r to the recording, with ẑ0 fixed. The optimiser's moments carry over from step to step."""
    optimizer = optax.with_extra_args_support(scheme.optimizer)

    def objective(unknowns: dict[str, Any]) -> Array:
        prediction = _predict(scheme, unknowns["operator"], unknowns["residual"], z_y, z0)
        return scheme.loss(prediction, z_y) + scheme.operator.penalty(unknowns["operator"])

    def update(carry: tuple[Any, optax.OptState], _: None) -> tuple[tuple[Any, optax.OptState], None]:
        unknowns, moments = carry
        value, grad = jax.value_and_grad(objective)(unknowns)
        # The extra arguments serve optimisers that search along a line, such as L-BFGS.
        updates, moments = optimizer.update(grad, moments, unknowns, value=value, grad=grad, value_fn=objective)
        return (optax.apply_updates(unknowns, updates), moments), None

    unknowns = {"operator": state.operator_params, "residual": state.residual}
    (unknowns, moments), _ = jax.lax.scan(update, (unknowns, state.optimizer_state), length=scheme.inner_steps)
    return state._replace(operator_params=unknowns["operator"], residual=unknowns["residual"], optimizer_state=moments)


def _predict(scheme: Scheme, params: Any, residual: Array, z_y: Array, z0: Array) -> Array:
    prediction = scheme.operator.apply(params, z0) + residual
    return prediction if scheme.valid is None else jnp.where(jnp.asarray(scheme.valid)[:, None] > 0, prediction, z_y)
