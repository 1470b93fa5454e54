"""Cancel discrete echoes by sparse linear prediction, at 48 kHz.

The dry sound is taken as Gaussian, with a variance for each STFT bin. EM alternates between those variances and the
filter `echo = Σ a_k(f)·wet(t − τ_k) + b_k(f)·echo(t − τ_k)`, as in WPE, but with a few long delays. With both terms one
tap fits a delay of any feedback. A delay is exact to the sample, or else is followed as it wanders.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.branching import either, when
from loudar_jax.backend.operations import einsum, solve_positive
from loudar_jax.codecs.mel import triangles
from loudar_jax.codecs.sine_frames import overlap_add, short_spectra
from loudar_jax.inverses.echo.lags import LONGEST, steady_lag, wandering_lags
from loudar_jax.inverses.echo.loops import is_played
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.interpolation import between_knots, reader
from loudar_jax.inverses.likelihood import TINY, before_padding, mean_over, power

HOP, TAPS = 512, 4
LEAST_ROUNDS, MOST_ROUNDS, LEAST_PROGRESS = 9, 24, 1e-3  # of EM, for each tap added
PATIENCE = 20  # a tap is given up once this many rounds at its last pace would not make it win
KNOTS = 20  # of a tap's frequency response
FLOOR = 1e-6  # of the variance, relative to the loudest bin's mean
LOUDEST_ECHO = 0.75  # of its source's power
TAP_PRICE, WANDERING_PRICE = 0.01, 0.08  # the log-likelihood that a tap must gain, for each bin
STIFFNESS = 30.0  # against the bending of a wandering delay, per sample² and frame
FIRST_DOUBT = 0.2  # of a tap's source power, added to the variance and halved in each round
RIDGE = 20  # the prior precision of a tap's response, which silences it in bands that hold nothing
_RADIANS = np.linspace(0, np.pi, HOP + 1, dtype=np.float32)[None]


class Echoes(NamedTuple):
    echo: Array  # (samples,)
    lags: Array  # (taps, frames), in samples. Zeros for a tap that is not used
    is_played: Array  # whether the repeats may be the music's own


class _Fit(NamedTuple):
    dry: Array  # (frames, bins)
    lags: Array
    cost: Array
    price: Array  # of its taps

    @property
    def taps(self) -> Array:
        return jnp.sum(self.lags[:, 0] > 0)


class _Rounds(NamedTuple):
    dry: Array
    lags: Array
    costs: Array  # the last three
    done: Array
    is_hopeless: Array


class _Problem:
    def __init__(self, signal: Array) -> None:
        self.signal, self.wet, self.live = signal, _spectra(signal), before_padding(signal)
        self.counted = jnp.pad(self.live, (HOP, HOP))[::HOP][: len(self.wet), None].at[0].set(1)
        self.floor = FLOOR * mean_over(power(self.wet), self.counted, axis=0).max() + TINY
        self.audible = jnp.sum(self.variance(self.wet) > 10 * self.floor) + 1

    def audio(self, spectra: Array) -> Array:
        return overlap_add(spectra, tapered=True)[: len(self.signal)] * self.live

    def variance(self, dry: Array) -> Array:
        powers = jnp.pad(power(dry), ((0, 0), (1, 1)), mode="edge")
        return (powers[:, :-2] + 2 * powers[:, 1:-1] + powers[:, 2:]) / 4 + self.floor

    def whitened(self, spectra: Array) -> Array:
        return self.audio(spectra * jax.lax.rsqrt(self.variance(spectra)))

    def cost(self, dry: Array) -> Array:
        return jnp.log(self.variance(dry) / self.floor).sum(axis=1).sum() / self.audible

    def delayed(self, audio: Array, lag: Array) -> Array:
        steady = jax.lax.dynamic_slice_in_dim(jnp.pad(audio, (LONGEST, 0)), LONGEST - lag[0].astype(int), len(audio))

        def wandering() -> Array:
            return reader(lag[0] + between_knots(lag - lag[0], HOP)[: len(audio)])(audio)

        return _spectra(when(jnp.ptp(lag) > 0, wandering, steady) * self.live)

    def with_tap(self, fit: _Fit, lag: Array, wanders: Array, best: _Fit) -> _Fit:
        """Refit with one more tap. Returns `best` instead if the tap is no echo, or explains less than that does."""
        new, price = fit.taps, fit.price + jnp.where(wanders, WANDERING_PRICE, TAP_PRICE)
        goal = best.cost + best.price - price

        def em(carry: tuple[_Rounds, Array]) -> tuple[_Rounds, Array]:
            (dry, lags, costs, count, _), sources = carry
            echo = self.audio(self.wet - dry)

            def update(k: Array, sources: Array) -> Array:
                return sources.at[k].set(self.delayed(jnp.where(k % 2, echo, self.signal), lags[k // 2]))

            sources = jax.lax.fori_loop(0, 2 * new + 2, update, sources)
            # At first the echo is unknown, and a rest in which its own echo is missing must not veto the tap.
            doubt = 0.5 ** (count + 1) * FIRST_DOUBT * (count < 7) * power(sources[2 * new])
            predicted = _predict(sources, 2 * new + 2, 1 / (self.variance(dry) + doubt))
            cost = self.cost(dry := self.wet - predicted)
            is_hopeless = (count > 0) & (cost - PATIENCE * (jnp.minimum(costs[-1], fit.cost) - cost) > goal)
            followed = when(wanders, lambda: _followed(lags[new], predicted, dry, self.variance(dry)), lags[new])
            return _Rounds(
                dry, lags.at[new].set(followed), jnp.append(costs[1:], cost), count + 1, is_hopeless
            ), sources

        def goes_on(carry: tuple[_Rounds, Array]) -> Array:
            _, _, costs, count, is_hopeless = carry[0]
            is_moving = (count < MOST_ROUNDS) & (costs[0] - costs[-1] > 2 * LEAST_PROGRESS)
            return ~is_hopeless & ((count < LEAST_ROUNDS) | is_moving)

        start = _Rounds(fit.dry, fit.lags.at[new].set(lag), jnp.full(3, fit.cost), jnp.int32(0), jnp.bool(False))
        last, sources = jax.lax.while_loop(
            goes_on, em, (start, jnp.pad(self.wet[None], ((2 * TAPS, 0), (0, 0), (0, 0))))
        )
        # A copy as loud as its source is a loop or a synthesiser's steady tone, and belongs to the music.
        is_quieter = power(fit.dry - last.dry).sum() < LOUDEST_ECHO * power(sources[2 * new]).sum()
        wins = is_quieter & ~last.is_hopeless & (last.costs[-1] < goal)
        return either(wins, _Fit(last.dry, last.lags, last.costs[-1], price), best)


def _spectra(audio: Array) -> Array:
    return short_spectra(audio, HOP, tapered=True)


def _predict(sources: Array, used: Array, weights: Array) -> Array:
    """Predict the last of `sources` from the first `used`: weighted least squares, pooled over neighbouring bins."""
    size, knots = len(sources) - 1, jnp.asarray(triangles(np.arange(HOP + 1), np.geomspace(4, HOP + 4, KNOTS) - 4))

    def entry(number: Array, sums: Array) -> Array:
        row, column = number // (used + 1), number % (used + 1) - 1  # −1 is the target
        return sums.at[row, column].set(jnp.sum(sources[row].conj() * weights * sources[column], axis=0))

    sums = jax.lax.fori_loop(0, used * (used + 1), entry, jnp.zeros((size, size + 1, HOP + 1), jnp.complex64))
    pooled = einsum("nf,ijf->nij", knots.astype(jnp.complex64), sums)
    # The second term keeps float32 safe where two sources are nearly alike.
    normal = pooled[..., :-1] + jnp.eye(size)[None] * (RIDGE + 1e-6 * pooled[..., :-1].real)
    responses = einsum("ni,nf->if", solve_positive(normal, pooled[..., -1:])[..., 0], knots.astype(jnp.complex64))
    return jax.lax.fori_loop(0, used, lambda k, total: total + responses[k][None] * sources[k], 0 * sources[-1])


def _followed(lag: Array, predicted: Array, dry: Array, variance: Array) -> Array:
    """A Gauss–Newton step on the delay at each frame, under a penalty on its second differences."""
    slope = 2 * jnp.sum((dry * predicted.conj()).imag / variance * _RADIANS, axis=1)
    curvature = 2 * jnp.sum(power(predicted) / variance * _RADIANS**2, axis=1) + 1e-3

    def bending(x: Array) -> Array:
        return STIFFNESS * jnp.diff(jnp.pad(jnp.diff(x, 2), 2), 2)

    step, _ = jax.scipy.sparse.linalg.cg(
        lambda x: curvature * x + bending(x),
        -1.5 * slope - bending(lag),
        M=lambda x: x / (curvature + 6 * STIFFNESS),
        maxiter=150,
    )
    return lag + step


def fit(audio: Array, estimate: Array, rate: int, keeps_loops: bool) -> tuple[Echoes, Array]:
    scale = jnp.abs(audio).max() + TINY
    problem = _Problem(audio[:, 0] / scale)
    white, frames = problem.whitened(problem.wet), len(problem.wet)
    nothing = _Fit(problem.wet, jnp.zeros((TAPS, frames)), problem.cost(problem.wet), jnp.float32(0))
    paths = wandering_lags(white, problem.live, jnp.arange(frames) * HOP)

    def tried(number: Array, best: _Fit) -> _Fit:
        """A steady tap and the wandering ones compete to be the first. Steady ones follow while each wins."""
        wanders, base = (number > 0) & (number <= len(paths)), either(number > len(paths), best, nothing)
        is_next = ~wanders & (base.taps == (number - len(paths)).clip(0))
        taken = base.lags.mean(axis=1)
        steady = when(is_next, lambda: steady_lag(problem.whitened(base.dry), white, taken), jnp.int32(0))
        lag = jnp.where(wanders, paths[number - 1], steady)
        return when(lag[0] > 0, lambda: problem.with_tap(base, lag, wanders, best), best)

    best = jax.lax.fori_loop(0, TAPS + len(paths), tried, nothing)
    echo, lags = problem.audio(problem.wet - best.dry), jnp.rint(best.lags.mean(axis=1)).astype(int)
    played = when(
        keeps_loops & (best.taps > 0), lambda: is_played(problem.signal, problem.signal - echo, lags), jnp.bool(False)
    )
    return Echoes(scale * echo, best.lags, played), jnp.where(played, -1, nothing.cost - best.cost - best.price)


def init(key: Array, audio: Array, rate: int) -> Echoes:
    return Echoes(jnp.zeros(len(audio)), jnp.zeros((TAPS, 1)), jnp.bool(False))


def undo(params: Echoes, audio: Array, rate: int) -> tuple[Array, float]:
    """Subtract the echo. It is predicted from the past, so the Jacobian is triangular with a unit diagonal."""
    return audio - params.echo[:, None], 0.0


def describe(params: Echoes, rate: int) -> dict[str, Array]:
    lags = params.lags.mean(axis=1)
    return {"delay_ms": 1000 / rate * lags.min(where=lags > 0, initial=jnp.inf), "is_played": params.is_played}


@cache
def echo(keeps_loops: bool = True) -> Inverse:
    """With `keeps_loops`, repeats that may be the music's own are left."""
    fitted = partial(fit, keeps_loops=keeps_loops)
    return Inverse(init, undo, fit=fitted, describe=describe, kind="echo", guided=False, channels=1, blockwise=True)
