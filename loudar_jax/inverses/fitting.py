"""What a stage of the waveform fit is, and how one is fitted to a take and undone if the evidence is for it."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.backend.branching import when
from loudar_jax.inverses.likelihood import halves, smoothed, spectrogram

Params = Any

BLOCK = 294_912  # samples: 6.1 s at 48 kHz. Every hop of every stage divides it

# Each is a window, and the frames and bins on either side that share a variance: for harmonics, pulses and envelopes.
RESOLUTIONS = ((2048, 1, 1), (256, 1, 2), (1024, 10, 6))
PRIOR_WEIGHT = 0.02  # of the prior's variance, against the undone take's own
DITHER = 1e-4  # of the take's RMS. Without it, a gain on digital silence would earn its determinant for nothing
HELD_OUT_SAMPLES = 12_288  # at a stretch
MOST_ITERATIONS, LEAST_PROGRESS = 30, 2e-5  # the latter in nats a sample
LEAST_GAIN = 0.002  # nats a held-out sample
_LINE_SEARCH = optax.scale_by_backtracking_linesearch(8, decrease_factor=0.3, increase_factor=4, store_grad=True)


@dataclass(frozen=True)
class Inverse:
    """The inverse of a family of effects, as pure functions. Audio is (samples, channels), and `rate` is static.

    Attributes:
        init: `init(key, audio, rate)` gives parameters that change nothing.
        undo: `undo(params, audio, rate)` gives the undone audio, and log |det| of its Jacobian.
        fit: `fit(audio, estimate, rate)` gives parameters and their evidence; the stage stays if that is positive.
            Without it, L-BFGS maximises the likelihood, and the evidence is the gain on held-out frames.
        penalty: `penalty(params)`, in nats for the whole take, is added to what L-BFGS minimises.
        describe: `describe(params, rate)` gives scalars to report, by name.
        kind: The kind of effect that it removes, if it is one of those that can be kept.
        guided: Whether it needs `estimate`, the prior's guess at the dry take. Otherwise that is the audio itself.
        channels: The most that it takes together. A take with more gives it one at a time. None is all.
        stereo: Whether it has nothing to do on one channel alone.
        blockwise: Whether a take may come in windows, each fitted alone and padded with zeros to whole `BLOCK`s.
    """

    init: Callable[[Array, Array, int], Params]
    undo: Callable[[Params, Array, int], tuple[Array, ArrayLike]]
    _: KW_ONLY
    fit: Callable[[Array, Array, int], tuple[Params, Array]] | None = None
    penalty: Callable[[Params], ArrayLike] | None = None
    describe: Callable[[Params, int], Mapping[str, ArrayLike]] | None = None
    kind: str = ""
    guided: bool = True
    channels: int | None = None
    stereo: bool = False
    blockwise: bool = False


class Undone(NamedTuple):
    audio: Array
    evidence: Array  # the audio is as it came unless this is positive
    figures: dict[str, Array]


def fit_and_undo(stage: Inverse, key: Array, audio: Array, estimate: Array, rate: int) -> Undone:
    params, evidence = stage.fit(audio, estimate, rate) if stage.fit else _by_descent(stage, key, audio, estimate, rate)
    undone = when(evidence > 0, lambda: stage.undo(params, audio, rate)[0].astype(audio.dtype), audio)
    figures = stage.describe(params, rate) if stage.describe else {}
    is_finite = jnp.isfinite(undone).all()
    return Undone(
        jnp.where(is_finite, undone, audio),
        jnp.where(is_finite, evidence, -jnp.inf),
        {name: jnp.asarray(value, jnp.float32) for name, value in figures.items()},
    )


def _variances(audio: Array) -> list[Array]:
    """The smoothed spectrogram, (channels, frames, bins), at each of `RESOLUTIONS`."""
    return [
        smoothed(smoothed(jax.vmap(spectrogram, (1, None, None))(audio, window, window // 2), frames, 1), bins)
        for window, frames, bins in RESOLUTIONS
    ]


def negative_log_likelihood(undone: Array, log_det: Array, prior: list[Array], folds: Array) -> Array:
    """The negative log-likelihood for each sample, over the folds of frames that have a 1 in `folds`."""
    total = -log_det / undone.size
    for (window, _, _), own, expected in zip(RESOLUTIONS, _variances(undone), prior, strict=True):
        counted = (folds[:, None] * halves(own.shape[1], 2 * HELD_OUT_SAMPLES // window)).sum(axis=0)
        frames = (1 + PRIOR_WEIGHT) / 2 * jnp.log(PRIOR_WEIGHT * expected + own).mean(axis=(0, 2))
        total += jnp.sum(frames * counted) / jnp.maximum(counted.sum(), 1) / len(RESOLUTIONS)
    return total


def _by_descent(stage: Inverse, key: Array, audio: Array, estimate: Array, rate: int) -> tuple[Params, Array]:
    """Fit by L-BFGS. Two-fold cross-validation gives the evidence, and a fit to both folds the parameters."""
    for_init, for_dither = jax.random.split(key)
    start = stage.init(for_init, audio, rate)
    dither = (DITHER * audio.std() + 1e-9) * jax.random.normal(for_dither, audio.shape)
    prior, optimizer = _variances(estimate + dither), optax.lbfgs(linesearch=_LINE_SEARCH)

    def of(params: Params, folds: Array) -> Array:
        undone, log_det = stage.undo(params, audio + dither, rate)
        return negative_log_likelihood(undone, jnp.asarray(log_det), prior, folds)

    def descended(params: Params, folds: Array, iterations: Array) -> Params:
        def cost(params: Params) -> Array:
            return of(params, folds) + (stage.penalty(params) / audio.size if stage.penalty else 0)

        def step(state: tuple[Params, optax.OptState, Array, Array]) -> tuple[Params, optax.OptState, Array, Array]:
            params, memory, count, _ = state
            value, slope = optax.value_and_grad_from_state(cost)(params, state=memory)
            move, memory = optimizer.update(slope, memory, params, value=value, grad=slope, value_fn=cost)
            progress = value - optax.tree_utils.tree_get(memory, "value")
            params = jax.tree.map(lambda x, dx: jnp.where(progress > 0, x + dx, x), params, move)
            return params, memory, count + 1, jnp.where(count < 2, jnp.sign(progress), progress)

        def goes_on(state: tuple[Params, optax.OptState, Array, Array]) -> Array:
            return (state[2] < iterations) & (state[3] > LEAST_PROGRESS)

        return jax.lax.while_loop(goes_on, step, (params, optimizer.init(params), jnp.int32(0), jnp.float32(1)))[0]

    def fitted(state: tuple[Params, Array], folds: Array) -> tuple[tuple[Params, Array], None]:
        (last, evidence), is_final = state, folds.all()
        first = jax.tree.map(lambda warm, cold: jnp.where(is_final, warm, cold), last, start)
        params = descended(first, folds, MOST_ITERATIONS * (~is_final | (evidence > 0)))
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves), start, params)
        before, after = jax.lax.map(lambda each: of(each, 1 - folds), both)
        return (params, evidence + jnp.where(is_final, 0, (before - after) / 2)), None

    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, jnp.float32)), start)
    return jax.lax.scan(fitted, (start, jnp.float32(-LEAST_GAIN)), jnp.array([[1.0, 0], [0, 1], [1, 1]]))[0]
