"""`restore_waveform`: a whole restore as one traced program."""

import numbers
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.effects.kinds import Kinds, kinds_to_ask, kinds_to_keep
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.waveform.calls import run_traced
from loudar_jax.hybrid.waveform.levels import hop_powers, loudest_levels
from loudar_jax.hybrid.waveform.plan import Plan
from loudar_jax.hybrid.waveform.segments import join
from loudar_jax.hybrid.waveform.window import restore_window


class Planner(Protocol):
    def plan(self, kept: frozenset[str], asked: frozenset[str]) -> Plan: ...


def restore_waveform(
    key: Array,
    audio: ArrayLike,
    prior: Planner,
    *,
    strength: ArrayLike = 1.0,
    only: Kinds | None = None,
    keep: Kinds | None = None,
) -> Array:
    """Restore one take, as `restore` does, in a pure function that `jit`, `vmap` and sharding work on.

    Args:
        key: `jax.random.key(seed)` gives what `restore` gives with that seed.
        audio: (samples,) or (samples, channels), at `prior.sample_rate` and at any level. The result has its shape.
        prior: From `load_prior`. Pass it through `jit` as an argument, so that its weights are not baked in.
        strength: From untouched at 0 to fully restored at 1. It may be traced.
        only: The kinds of effect to remove, such as ("reverb", "echo"). The rest are kept.
        keep: Or else the kinds to keep.
    """
    if not hasattr(prior, "plan"):
        raise UsageError(f"prior: expected what lj.load_prior gives, got {prior!r}.")
    audio = jnp.asarray(audio, jnp.float32)
    if audio.ndim not in (1, 2) or not audio.size or audio.shape[-1] > len(audio):
        raise UsageError(
            f"audio: expected (samples,) or (samples, channels), got {audio.shape}. For a batch, use jax.vmap."
        )
    if isinstance(strength, numbers.Real) and not 0 <= float(strength) <= 1:
        raise UsageError(f"strength: expected a number from 0 to 1, got {strength!r}.")
    return _restore(key, audio, prior, jnp.float32(strength), kinds_to_keep(only, keep), kinds_to_ask(only))


@jax.jit(static_argnames=("kept", "asked"))
def _restore(
    key: Array, audio: Array, prior: Planner, strength: Array, kept: frozenset[str], asked: frozenset[str]
) -> Array:
    plan, channels = prior.plan(kept, asked), audio.reshape(len(audio), -1).T
    peak = jnp.abs(channels).max().clip(1e-37)  # Squares of the samples themselves might underflow.
    levels, windows = peak * loudest_levels(hop_powers(channels / peak, plan.rate)), plan.windows(len(audio), plan.rate)

    def restored(window: tuple[Array, Array]) -> Array:
        return run_traced(restore_window(key, *window, plan.rate, levels, plan, strength)).audio

    stretches = jnp.stack([channels[:, window.start : window.stop] for window in windows])
    results = jax.lax.map(restored, (jnp.arange(len(windows), dtype=jnp.uint32), stretches))
    blocks = join(zip(windows, results, strict=True), plan.codec.keeps_phase)
    return jnp.concatenate(list(blocks), axis=1).T.reshape(audio.shape)
