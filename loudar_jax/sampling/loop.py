"""The whole reverse process, as one scan."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.operators.operator import Operator
from loudar_jax.sampling.em import init, level_at, step
from loudar_jax.sampling.rules import Denoiser, Guidance, Loss, Readout
from loudar_jax.sampling.scheme import KEYWORDS, Start, make_scheme
from loudar_jax.sampling.solvers._loudar import churn as churned
from loudar_jax.sampling.state import Info, Solver


class Fit(NamedTuple):
    z0: Array  # the read-out
    operator_params: Any
    residual: Array
    trace: Info | None  # each field has one entry a step; None where no EM ran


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
    zeta: ArrayLike | None = None,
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
) -> Fit:
    """Estimate one clip's clean latent, and the operator that turned it into `z_y`. Pure: `jit` and `vmap` it.

    A keyword that is left out takes the solver's default, or else the paper's.

    Args:
        key: The only source of randomness.
        z_y: The recording's latent, (frames, channels).
        denoise: `denoise(z, sigma)` gives the prior's clean estimate.
        steps: Noise levels, from `sigma_max` to `sigma_min` with EDM's curvature `rho`.
        inner_steps: Optimiser updates in each M-step. 0 freezes the operator.
        sigmas: A falling schedule of your own, without the final 0. It replaces the four settings above.
        churn: EDM's S_churn, applied at levels inside `churn_window`.
        zeta: The weight of the guidance.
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
    """
    settings = {name: value for name, value in locals().items() if name in KEYWORDS}
    state, trace = jax.lax.scan(
        lambda state, _: step(state, z_y, denoise, **settings),
        init(key, z_y, **settings),
        length=make_scheme(**settings).length,
    )
    return Fit(state.z0, state.operator_params, state.residual, trace)


def sample_latent(key: Array, shape: tuple[int, int], denoise: Denoiser, **settings: Any) -> Array:
    """Draw from the prior alone. Of `restore_latent`'s keywords, only the schedule and the churn matter."""
    scheme = make_scheme(**settings)
    key, noise_key = jax.random.split(key)

    def euler(z: Array, count: Array) -> tuple[Array, None]:
        level = level_at(scheme, key, count, denoise)
        z, sigma = churned(z, level)
        return z + (level.next_sigma - sigma) * (z - denoise(z, sigma)) / sigma, None

    return jax.lax.scan(euler, scheme.levels[0] * jax.random.normal(noise_key, shape), jnp.arange(scheme.length))[0]
