"""The whole reverse process, as one scan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.errors import UsageError
from loudar_jax.operators.operator import Operator
from loudar_jax.sampling.em import advance, init, level_at
from loudar_jax.sampling.rules import Denoiser, Guidance, Loss, Readout
from loudar_jax.sampling.scheme import CLIPS, Start, make_scheme
from loudar_jax.sampling.solvers._loudar import churn as churned
from loudar_jax.sampling.state import Info, Solver, State

Record = Callable[[State, Info], Any]


class Fit(NamedTuple):
    z0: Array  # the read-out
    operator_params: Any
    residual: Array
    trace: Any  # an `Info`, or what `record` gives, with one entry a step; None where no EM ran


def restore_latent(
    key: Array,
    z_y: Array,
    denoise: Denoiser,
    *,
    steps: int | None = None,
    inner_steps: int | None = None,
    sigma_max: ArrayLike | None = None,
    sigma_min: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    sigmas: ArrayLike | None = None,
    churn: ArrayLike | None = None,
    churn_window: tuple[float, float] | None = None,
    zeta: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    operator: Operator | None = None,
    optimizer: optax.GradientTransformation | None = None,
    loss: Loss | None = None,
    guidance: Guidance | None = None,
    readout: Readout | None = None,
    readout_steps: int | None = None,
    start: Start | None = None,
    operator_params: Any = None,
    residual: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    solver: Solver | None = None,
    learning_rate: ArrayLike | None = None,
    fit_below: ArrayLike | None = None,
    record: Record | None = None,
) -> Fit:
    """Estimate one clip's clean latent, and the operator that turned it into `z_y`. Pure: `jit` and `vmap` it.

    A keyword that is left out takes the solver's default, or else the paper's. One that would have no effect raises.

    Args:
        key: The only source of randomness.
        z_y: The recording's latent, (frames, channels).
        denoise: `denoise(z, sigma)` gives the prior's clean estimate.
        steps: Noise levels, from `sigma_max` to `sigma_min` with EDM's curvature `rho`.
        inner_steps: Optimiser updates in each M-step. 0 freezes the operator.
        sigmas: A falling schedule of your own, without the final 0. It replaces the four settings above.
        churn: EDM's S_churn, applied at levels inside `churn_window`.
        zeta: The weight of the guidance, or a function that gives it at each noise level.
        operator: The family of effects to fit.
        optimizer: Any optax transformation. It sees `{"operator": params, "residual": r}`.
        loss: `loss(prediction, z_y)`, which the M-step minimises.
        guidance: `guidance(estimate, pullback)` gives the direction in which the mismatch grows.
        readout: `readout(estimate)` gives a step's result. The last `readout_steps` are averaged.
        start: "noise", "recording" or a latent. The first level's noise is added to it.
        operator_params: A fit to start from, in place of `operator.init`.
        residual: That fit's r, in place of zeros.
        valid: A mask over frames, 0 on padding, which then counts as unobserved.
        solver: One of `lj.solvers`, or your own. Of those, only the default takes `zeta`, `guidance` and the churn.
        learning_rate: Of the paper's AdamW, in place of an `optimizer`. It may be traced.
        fit_below: The noise level at which the M-step begins. Above it, the operator stays as it started.
        record: `record(state, info)` gives what to keep of each step. `fit.trace` stacks that, in place of `info`.
    """
    return _run(
        key,
        z_y,
        denoise,
        record,
        steps=steps,
        inner_steps=inner_steps,
        sigma_max=sigma_max,
        sigma_min=sigma_min,
        rho=rho,
        sigmas=sigmas,
        churn=churn,
        churn_window=churn_window,
        zeta=zeta,
        operator=operator,
        optimizer=optimizer,
        learning_rate=learning_rate,
        fit_below=fit_below,
        loss=loss,
        guidance=guidance,
        readout=readout,
        readout_steps=readout_steps,
        start=start,
        operator_params=operator_params,
        residual=residual,
        valid=valid,
        solver=solver,
    )


def _run(key: Array, z_y: Array, denoise: Denoiser, record: Record | None, **settings: Any) -> Fit:
    scheme = make_scheme(**settings)

    def step(state: State, _: None) -> tuple[State, Any]:
        state, info = advance(scheme, state, z_y, denoise)
        return state, record(state, info) if record else info

    state, trace = jax.lax.scan(step, init(key, z_y, **settings), length=scheme.length)
    return Fit(state.z0, state.operator_params, state.residual, trace)


def restore_jointly(key: Array, z_ys: Array, denoise: Denoiser, **settings: Any) -> Fit:
    """Like `restore_latent`, for (clips, frames, channels) that passed through one effect.

    Each M-step fits one operator to the sum of their losses. The other fields of the result have a first axis of clips,
    and `start`, `residual` and `valid` may have one. One clip repeated gives Monte-Carlo EM.
    """
    z_ys, record = jnp.asarray(z_ys), settings.pop("record", None)
    if z_ys.ndim != 3 or not len(z_ys):
        raise UsageError(f"z_ys: expected (clips, frames, channels), got {z_ys.shape}.")
    key, operator_key = jax.random.split(key)
    if settings.get("operator_params") is None:
        settings["operator_params"] = make_scheme(**settings).operator.init(operator_key, z_ys[0])
    ranks = {"start": 3, "residual": 3, "valid": 2}
    own = {name: jnp.asarray(settings.pop(name)) for name, rank in ranks.items() if _rank(settings.get(name)) == rank}

    def restore(key: Array, z_y: Array, own: dict[str, Array]) -> Fit:
        return _run(key, z_y, denoise, record, pooled=True, **settings, **own)

    fit = jax.vmap(restore, axis_name=CLIPS)(jax.random.split(key, len(z_ys)), z_ys, own)
    return fit._replace(operator_params=jax.tree.map(lambda each: each[0], fit.operator_params))


def _rank(value: Any) -> int:
    return 0 if value is None or isinstance(value, str) else jnp.asarray(value).ndim


def sample_latent(key: Array, shape: tuple[int, int], denoise: Denoiser, **settings: Any) -> Array:
    """Draw from the prior alone. Of `restore_latent`'s keywords, only the schedule and the churn matter."""
    scheme = make_scheme(**settings)
    key, noise_key = jax.random.split(key)

    def euler(z: Array, count: Array) -> tuple[Array, None]:
        level = level_at(scheme, key, count, denoise)
        z, sigma = churned(z, level)
        return z + (level.next_sigma - sigma) * (z - denoise(z, sigma)) / sigma, None

    return jax.lax.scan(euler, scheme.levels[0] * jax.random.normal(noise_key, shape), jnp.arange(scheme.length))[0]
