"""One step of EM: the solver's E-step around the M-step, and then the read-out."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from loudar_jax.backend.operations import repeat
from loudar_jax.errors import UsageError
from loudar_jax.sampling.rules import Denoiser, Estimate
from loudar_jax.sampling.state import Info, Level, State

if TYPE_CHECKING:
    from loudar_jax.sampling.scheme import Scheme

CLIPS = "clips"  # a vmapped axis, whose clips share the operator if they are `pooled`
_RULES = 2**31 - 1  # far from the numbers that a solver splits the same key by


def init(scheme: "Scheme", key: Array, z_y: Array, pooled: bool = False) -> State:
    z_y = jnp.asarray(z_y)
    if z_y.ndim != 2:
        raise UsageError(f"z_y: expected one clip, (frames, channels), got {z_y.shape}. Use jax.vmap for a batch.")
    key, noise_key, operator_key = jax.random.split(key, 3)
    start = scheme.start
    if isinstance(start, str):
        start = z_y if start == "recording" else 0.0
    clean = _like(z_y, start, "start")
    z = clean + scheme.levels[0] * jax.random.normal(noise_key, z_y.shape)
    params = scheme.operator.init(operator_key, z_y) if scheme.operator_params is None else scheme.operator_params
    residual = _like(z_y, scheme.residual, "residual")
    moments = scheme.m_step_optimizer.init({"operator": params, "residual": _of_all_clips(pooled, residual)})
    return scheme.solver.init(
        State(key, jnp.zeros((), jnp.int32), z, jnp.zeros_like(z), params, residual, moments), clean
    )


def _of_all_clips(pooled: bool, x: Array) -> Array:
    return jax.lax.all_gather(x, CLIPS) if pooled else x


def _like(z_y: Array, value: Any, name: str) -> Array:
    try:
        return jnp.broadcast_to(jnp.asarray(value, jnp.result_type(float)), z_y.shape)
    except ValueError:
        raise UsageError(f"{name}: expected the latent's shape, {z_y.shape}, got {jnp.shape(value)}.") from None


def advance(scheme: "Scheme", state: State, z_y: Array, denoise: Denoiser, pooled: bool = False) -> tuple[State, Info]:
    level = level_at(scheme, state.key, state.taken, denoise)
    state, estimate = scheme.solver.step(state, level, partial(_m_step, level, z_y, pooled))

    # A running mean over the last steps; before them, each read-out replaces the one before.
    averaged = jnp.maximum(state.taken + 1 - max(scheme.length - scheme.readout_steps, 0), 1)
    readout = state.z0 * (1 - 1 / averaged) + scheme.readout(estimate) / averaged

    prediction = estimate.predict(estimate.z0)
    info = Info(estimate.sigma, scheme.loss(prediction, z_y) / z_y.size, jnp.sqrt(jnp.mean((z_y - prediction) ** 2)))
    return state._replace(taken=state.taken + 1, z0=readout), info


def level_at(scheme: "Scheme", key: Array, count: Array, denoise: Denoiser) -> Level:
    return Level(scheme.levels[count], scheme.levels[count + 1], jax.random.fold_in(key, count), denoise, scheme)


def _m_step(
    level: Level, z_y: Array, pooled: bool, state: State, z0: Array, z: Array, sigma: Array
) -> tuple[State, Estimate]:
    """Fit φ and r to the recording, with ẑ0 fixed: eq. (12). The optimiser's moments carry over from step to step."""
    scheme, optimizer = level.scheme, level.scheme.m_step_optimizer
    valid = jnp.ones(len(z_y)) if scheme.valid is None else jnp.asarray(scheme.valid, jnp.float32)
    if valid.shape != z_y.shape[:1]:
        raise UsageError(f"valid: expected a mask over the {len(z_y)} frames, got the shape {valid.shape}.")

    def predict(params: Any, residual: Array, z_y: Array, valid: Array, z0: Array) -> Array:
        prediction = scheme.operator.apply(params, z0) + residual
        return prediction if scheme.valid is None else jnp.where(valid[:, None] > 0, prediction, z_y)

    def loss(params: Any, residual: Array, z_y: Array, valid: Array, z0: Array) -> Array:
        return scheme.loss(predict(params, residual, z_y, valid, z0), z_y)

    known = [_of_all_clips(pooled, x) for x in (z_y, valid, z0)]
    losses = jax.vmap(loss, (None, 0, 0, 0, 0)) if pooled else loss

    def objective(unknowns: dict[str, Any]) -> Array:
        params = unknowns["operator"]
        return jnp.sum(losses(params, unknowns["residual"], *known)) + scheme.operator.penalty(params)

    def update(carry: tuple[Any, optax.OptState]) -> tuple[Any, optax.OptState]:
        unknowns, moments = carry
        value, grad = jax.value_and_grad(objective)(unknowns)
        # The extra arguments serve optimisers that search along a line, such as L-BFGS.
        updates, moments = optimizer.update(grad, moments, unknowns, value=value, grad=grad, value_fn=objective)
        return optax.apply_updates(unknowns, updates), moments

    before = (
        {"operator": state.operator_params, "residual": _of_all_clips(pooled, state.residual)},
        state.optimizer_state,
    )
    after = repeat(update, before, scheme.inner_steps)
    if scheme.fit_below is not None:
        after = optax.tree.where(level.sigma <= scheme.fit_below, after, before)
    (unknowns, moments), key = after, jax.random.fold_in(level.key, _RULES)
    params, residual = unknowns["operator"], unknowns["residual"]
    residual = residual[jax.lax.axis_index(CLIPS)] if pooled else residual
    estimate = Estimate(
        z_y, z0, sigma, params, partial(predict, params, residual, z_y, valid), z, key, valid, level.denoise
    )
    return state._replace(operator_params=params, residual=residual, optimizer_state=moments), estimate
