"""Fit the inverse of a saturating curve to one recording, by maximum likelihood.

The dry sound is taken as Gaussian, with a variance for each STFT bin. Distortion fills the bins between its harmonics,
so the inverse that empties them is the likeliest. EM alternates between the variances and the curve, whose M-step is
convex: the inverse is linear in its weights, and its log slope is the Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.branching import either
from loudar_jax.backend.operations import einsum, solve_positive
from loudar_jax.inverses.likelihood import TINY, mean_over, power, smoothed

KNOTS = 12  # on each side of zero, closer together towards the peak
FRAMES, WINDOW_SECONDS = 28, 0.046  # this many, spread over the louder two thirds, are enough for one curve
LEAST_FRAMES = 8
ROUNDS, LEAST_PROGRESS = 20, 5e-4
LEAST_EMPTYING, MOST_FILLING = 0.05, 0.25  # nats for each bin
_STEPS = 1024  # of amplitude
_GRID = np.sin(np.linspace(-np.pi / 2, np.pi / 2, _STEPS + 1))
_BARRIERS = np.geomspace(1e-3, 1e-6, 20, dtype=np.float32)


class Curve(NamedTuple):
    wet: Array  # rising amplitudes, from the recording's lowest to its highest
    dry: Array  # what each was before
    evidence: Array  # the gain in log-likelihood over a straight line, for each sample
    clean: Array  # whether its inverse leaves the spectrum emptier

    def inverse(self, x: Array) -> Array:
        step, within = _located(x, self.wet)
        return self.dry[step] + within * (jnp.diff(self.dry) / jnp.diff(self.wet).clip(TINY))[step]


class _Fit(NamedTuple):
    cost: Array
    dry: Array  # (real and imaginary, frames, bins)
    variance: Array
    weights: Array


def straight(mono: Array) -> Curve:
    wet = jnp.where(_GRID > 0, mono.max(), -mono.min()).clip(TINY) * _GRID.astype(np.float32)
    return Curve(wet, wet, jnp.float32(0), jnp.bool(False))


def _located(x: Array, wet: Array) -> tuple[Array, Array]:
    """The step of the grid that each amplitude lies in, and how far into it."""
    angle = jnp.arcsin(jnp.clip(x / jnp.where(x > 0, wet[-1], -wet[0]), -1, 1))
    step = ((angle / np.pi + 0.5) * _STEPS).astype(int).clip(0, _STEPS - 1)
    return step, x - wet[step]


def _basis(knots: int) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of a line and of ramps that rise outwards, and their integrals over `_GRID`.

    They take positive weights, since saturation only ever flattens peaks.
    """
    middles = (np.arange(_STEPS) + 0.5) / _STEPS * 2 - 1
    ramps = np.clip(np.abs(middles) * knots - np.arange(knots)[:, None], 0, 1)
    slopes = np.concatenate([np.ones((1, _STEPS)), ramps * (middles > 0), ramps * (middles < 0)])
    sums = np.pad(np.cumsum(slopes * np.diff(_GRID), axis=1), ((0, 0), (1, 0)))
    return slopes.astype(np.float32), (sums - sums[:, _STEPS // 2, None]).astype(np.float32)


def _some_frames(mono: Array, window: int) -> tuple[Array, Array]:
    """`FRAMES` frames, and a 1 for each that counts. One that ends in digital silence does not."""
    frames = mono[: len(mono) // window * window].reshape(-1, window)
    energies = jnp.sum(frames**2, axis=1) * frames[:, -8:].any(axis=1)
    sounding, numbers = jnp.sum(energies > 0), jnp.arange(FRAMES)
    louder, taken = jnp.maximum(sounding * 2 // 3, FRAMES), jnp.minimum(sounding, FRAMES)
    counted = (numbers < taken).astype(jnp.float32)[:, None]
    return frames[jnp.argsort(-energies)[numbers * (louder - 1) // (FRAMES - 1)]] * counted, counted


def _m_step(start: Array, gram: Array, pull: Array, counts: Array, slopes: Array) -> Array:
    """argmin ½·wᵀGw − Σ counts·log slope, over w > 0, by Newton's method inside a barrier that fades.

    `pull` is G·start, worked out from the dry spectrum, since float32 would lose it in that product.
    """

    def newton(weights: Array, barrier: Array) -> tuple[Array, None]:
        slope = einsum("k,ks->s", weights, slopes)
        gradient = pull + einsum("kl,l->k", gram, weights - start) - einsum("ks,s->k", slopes, counts / slope)
        hessian = gram + einsum("ks,ls->kl", slopes * (counts / slope**2)[None], slopes)
        hessian += jnp.diag(barrier / weights**2 + 1e-6 * jnp.diag(hessian))
        move = -jnp.nan_to_num(solve_positive(hessian, (gradient - barrier / weights + barrier)[:, None])[:, 0])
        return weights + move * jnp.minimum(1, 0.9 / (-move / weights).max().clip(1e-9)), None

    return jax.lax.scan(newton, start, jnp.asarray(_BARRIERS))[0]


def _inverts_cleanly(wet: Array, dry: Array, counted: Array) -> Array:
    """Whether the power `dry` is emptier than `wet` as a whole, and not much fuller between the low harmonics.

    An inverse that stretches the noise on a plateau, or the tilt of a filtered one, is likely too, yet does neither.
    """
    powers = jnp.stack([wet, dry]) + 1e-30
    shares = powers / powers.mean(axis=2, keepdims=True), powers[..., :200] / smoothed(powers[..., :200], 10)
    logs = (0.5 * jnp.log(share + 1e-9).mean(axis=2) for share in shares)
    whole, between = (mean_over(each[1] - each[0], counted[:, 0]) for each in logs)
    return (whole < -LEAST_EMPTYING) & (between < MOST_FILLING)


def fit_curve(mono: Array, rate: int, knots: int = KNOTS) -> Curve:
    window, line = 2 ** round(np.log2(rate * WINDOW_SECONDS)), straight(mono)
    slopes, integrals = map(jnp.asarray, _basis(knots))
    (frames, counted), taper = _some_frames(mono, window), np.hanning(window).astype(np.float32)[None]
    (step, within), reach = _located(frames, line.wet), jnp.where(_GRID > 0, line.wet[-1], -line.wet[0])
    counts = jnp.bincount(step.ravel(), (counted * taper**2).ravel(), length=_STEPS)
    counts, starts = counts / (counts.sum() + TINY), integrals * reach[None]
    complex_spectra = jnp.fft.rfft((starts[:, step] + within[None] * slopes[:, step]) * taper[None])[..., 2:]
    spectra = jnp.stack([complex_spectra.real, complex_spectra.imag], axis=1)
    spectra /= jnp.sqrt(jnp.mean(spectra[0] ** 2)) + TINY

    def e_step(weights: Array) -> _Fit:
        dry = einsum("k,kptf->ptf", weights, spectra)
        variance = smoothed(dry[0] ** 2 + dry[1] ** 2, 1)
        variance += 1e-9 * variance.mean() + TINY
        fullness = 0.5 * mean_over(jnp.log(variance).mean(axis=1), counted[:, 0])
        return _Fit(fullness - jnp.sum(counts * jnp.log(einsum("k,ks->s", weights, slopes))), dry, variance, weights)

    def em(state: tuple[_Fit, Array, Array]) -> tuple[_Fit, Array, Array]:
        fit, rounds, _ = state
        scale = jnp.sqrt(smoothed(counted / fit.variance, 1) / (counted.sum() * fit.variance.shape[1] + TINY))[None]
        white = (spectra * scale[None]).reshape(len(spectra), -1)
        gram, pull = einsum("kn,ln->kl", white, white), einsum("kn,n->k", white, (fit.dry * scale).ravel())
        fitted = _m_step(fit.weights, gram, pull, counts, slopes)
        further = fitted * jnp.clip(fitted / fit.weights, 0.3, 3) ** 1.6  # EM creeps, so try going on the same way
        both = jax.vmap(e_step)(jnp.stack([fitted, further]))
        best = jax.tree.map(lambda pair: pair[both.cost.argmin()], both)
        return best, rounds + 1, fit.cost - best.cost

    firsts = jax.vmap(e_step)(jnp.ones((2, len(slopes))).at[:, 1:].set(np.array([[0], [1e-3]], np.float32)))
    start = jax.tree.map(lambda pair: pair[1], firsts), jnp.int32(0), jnp.float32(1)
    fit = jax.lax.while_loop(lambda state: (state[1] < ROUNDS) & (state[2] >= LEAST_PROGRESS), em, start)[0]
    clean = _inverts_cleanly(power(complex_spectra[0]), fit.dry[0] ** 2 + fit.dry[1] ** 2, counted)
    curve = Curve(line.wet, einsum("k,ks->s", fit.weights / fit.weights[0], starts), firsts.cost[0] - fit.cost, clean)
    is_sound = (counted.sum() >= LEAST_FRAMES) & (mono.min() < 0) & (mono.max() > 0) & jnp.isfinite(curve.evidence)
    return either(is_sound, curve, line)
