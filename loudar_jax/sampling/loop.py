"""The whole reverse process, as one scan."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.errors import UsageError
from loudar_jax.sampling.em import CLIPS, advance, init, level_at
from loudar_jax.sampling.rules import Denoiser
from loudar_jax.sampling.solvers._loudar import churn
from loudar_jax.sampling.state import Info, State

if TYPE_CHECKING:
    from loudar_jax.sampling.scheme import Scheme

Record = Callable[[State, Info], Any]


class Fit(NamedTuple):
    """What the sampler found for one latent."""

    z0: Array  # the read-out
    operator_params: Any
    residual: Array
    trace: Any  # an `Info`, or what `record` gives, with one entry a step; None where no EM ran


def restore(
    scheme: "Scheme", key: Array, z_y: Array, denoise: Denoiser, record: Record | None, pooled: bool = False
) -> Fit:
    def step(state: State, _: None) -> tuple[State, Any]:
        state, info = advance(scheme, state, z_y, denoise, pooled)
        return state, record(state, info) if record else info

    state, trace = jax.lax.scan(step, init(scheme, key, z_y, pooled), length=scheme.length)
    return Fit(state.z0, state.operator_params, state.residual, trace)


def restore_jointly(scheme: "Scheme", key: Array, z_ys: Array, denoise: Denoiser, record: Record | None) -> Fit:
    if z_ys.ndim != 3 or not len(z_ys):
        raise UsageError(f"z_ys: expected (clips, frames, channels), got {z_ys.shape}.")
    key, operator_key = jax.random.split(key)
    if scheme.operator_params is None:
        scheme = scheme.replace(operator_params=scheme.operator.init(operator_key, z_ys[0]))
    ranks = {"start": 3, "residual": 3, "valid": 2}
    own = {name: jnp.asarray(x) for name, rank in ranks.items() if _rank(x := getattr(scheme, name)) == rank}

    def of_clip(key: Array, z_y: Array, own: dict[str, Array]) -> Fit:
        return restore(scheme.replace(**own), key, z_y, denoise, record, pooled=True)

    fit = jax.vmap(of_clip, axis_name=CLIPS)(jax.random.split(key, len(z_ys)), z_ys, own)
    return fit._replace(operator_params=jax.tree.map(lambda each: each[0], fit.operator_params))


def _rank(value: Any) -> int:
    return 0 if value is None or isinstance(value, str) else jnp.asarray(value).ndim


def sample(scheme: "Scheme", key: Array, shape: tuple[int, int], denoise: Denoiser) -> Array:
    key, noise_key = jax.random.split(key)

    def euler(z: Array, count: Array) -> tuple[Array, None]:
        level = level_at(scheme, key, count, denoise)
        z, sigma = churn(z, level)
        return z + (level.next_sigma - sigma) * (z - denoise(z, sigma)) / sigma, None

    return jax.lax.scan(euler, scheme.levels[0] * jax.random.normal(noise_key, shape), jnp.arange(scheme.length))[0]
