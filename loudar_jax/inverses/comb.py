"""A short, fixed filter of a few taps: a comb, or early reflections.

A free variance would explain away any filter that is shorter than its window. But a filter adds the same to the
cepstrum of every frame, while the peaks of the pitch move. So here the dry cepstrum is the Gaussian, with a variance
for each frame and quefrency. A cepstrum says nothing of phase: that comes from the taps being few.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.likelihood import TINY, floor_of, mean_over, power, smoothed, sounding, spectrogram, widened

WINDOW, HOP = 8192, 2048
SHORTEST, LAGS = 32, 2304  # samples: 0.7 to 48 ms. A broader ripple is a formant, or the tone of the microphone
LOWEST_HERTZ = 500.0  # the lowest harmonics stay put too, so the taps are found above them
EDGE_BINS = WINDOW // SHORTEST // 2
PARTS = 4  # of the take, each of which must show the filter
ROUNDS, STEPS, STEP_SIZE = 4, 60, 0.35
SMALLEST_TAP = 0.014
DEEPEST_NOTCH = 0.1  # in power. The take's noise fills a deeper one
MOST_BOOST = 1 / 0.004  # in power, for the same reason
LEAST_RIPPLE = 0.16  # nepers, RMS: 1.4 dB. The desk or the booth of a dry take gives less
WEAKEST, STRONGEST = 0.16, 0.93  # the strongest tap lies between these
HARMONICS_HERTZ, MOST_STILLNESS = (100, 3500), 0.75

_IN_REACH = np.arange(LAGS) >= SHORTEST
_QUEFRENCIES = np.minimum(np.arange(WINDOW), WINDOW - np.arange(WINDOW))
_LIFTER = np.clip(2 * _QUEFRENCIES / SHORTEST - 1, 0, 1).astype(np.float32)


class Taps(NamedTuple):
    """The effect is 1 + taps if `sign` is 1, and the feedback loop 1 / (1 + taps) if it is −1."""

    taps: Array
    sign: Array


class _Parts(NamedTuple):
    means: Array  # (parts, lags): the cepstrum that the frames of each part share
    precisions: Array
    stillness: Array  # of the fine spectrum where the harmonics are: the variance that stays, over that which moves


def _parts(mono: Array, rate: int) -> _Parts:
    powers, hertz = spectrogram(mono, WINDOW, HOP), np.fft.rfftfreq(WINDOW, 1 / rate).astype(np.float32)
    levels, logs = powers.mean(axis=1), jnp.log(powers + floor_of(powers))
    counted, loud = (sounding(powers, 1) * levels / (levels + low * levels.mean() + TINY) for low in (1e-3, 0.03))
    # The edge of a lost top rings through the cepstrum. Opening and closing keep an edge, and no ripple.
    usual = mean_over(logs, counted[:, None], axis=0)
    edges = (widened(-widened(-usual, EDGE_BINS), EDGE_BINS) - widened(-widened(usual, EDGE_BINS), EDGE_BINS)) / 2
    ripples = jnp.fft.rfft(jnp.fft.irfft(logs - smoothed(edges, 4)[None]) * _LIFTER[None]).real
    cepstra = jnp.fft.irfft(ripples * np.clip(hertz / LOWEST_HERTZ - 1, 0, 1)[None])[:, :LAGS]
    weights = counted[:, None] / (smoothed(smoothed(cepstra**2, 4), 4) + 1e-5)
    part = (jnp.cumsum(counted) / (counted.sum() + 1e-3) * PARTS).astype(int)
    totals, precisions = (jax.ops.segment_sum(x, part, PARTS) for x in (weights * cepstra, weights))

    harmonics = ripples[:, slice(*np.searchsorted(hertz, HARMONICS_HERTZ))]
    stays = mean_over(harmonics, loud[:, None], axis=0)
    stillness = stays.var() / (mean_over((harmonics - stays[None]).var(axis=1), loud) + TINY)
    return _Parts(totals / (precisions + TINY), precisions / 2, stillness)  # frames overlap


def _pooled(means: Array, precisions: Array) -> tuple[Array, Array]:
    """The parts' mean cepstrum and its standard error, which grows where the parts disagree."""
    mean = mean_over(means, precisions, axis=0)
    scatter = mean_over((means - mean[None]) ** 2, precisions, axis=0) / (PARTS - 1)
    return mean, jnp.sqrt(3 * (1 / (precisions.sum(axis=0) + 1) + smoothed(scatter, 2)) + SMALLEST_TAP**2)


def _cepstrum(params: Taps) -> Array:
    response = power(1 + jnp.fft.rfft(params.taps, WINDOW))
    return params.sign * jnp.fft.irfft(jnp.log(response + DEEPEST_NOTCH * (params.sign > 0) + 1e-3))[:LAGS]


def _sparse_taps(params: Taps, mean: Array, chance: Array) -> tuple[Taps, Array]:
    """Fit taps to a cepstrum by proximal gradient descent, under a log penalty. Also returns the final cost."""
    weights = SMALLEST_TAP / chance * _IN_REACH

    def misfit(taps: Array) -> Array:
        return 0.5 * jnp.sum(weights * (_cepstrum(Taps(taps, params.sign)) - mean) ** 2)

    def step(number: Array, taps: Array) -> Array:
        taps -= STEP_SIZE * jax.grad(misfit)(taps)
        strictness = 5 - 4 * number / STEPS  # the large taps first, or their cross terms would pass for taps
        pull = STEP_SIZE * strictness * weights * 2 * chance**2 / (2 * chance + jnp.abs(taps))
        return jnp.sign(taps) * (jnp.abs(taps) - pull).clip(0) * _IN_REACH

    taps = jax.lax.fori_loop(0, STEPS, step, params.taps)
    return Taps(taps, params.sign), misfit(taps) + jnp.sum(
        2 * weights * chance**2 * jnp.log1p(abs(taps) / (2 * chance))
    )


def fit(audio: Array, estimate: Array, rate: int) -> tuple[Taps, Array]:
    means, precisions, _ = _parts(audio[:, 0], rate)

    def held_out(part: Array) -> Array:
        """The mean square of the ripple that the other parts show, and that this one has too."""
        mean, chance = _pooled(means, precisions * (jnp.arange(PARTS) != part)[:, None])
        return jnp.sum(means[part] * mean * (1 - chance**2 / (mean**2 + TINY)).clip(0) * _IN_REACH) / 2

    def again(number: Array, state: tuple[Taps, Array]) -> tuple[Taps, Array]:
        # The window and the noise floor hide part of the ripple, which shows once the rest is undone.
        found, _ = state
        rest = _parts(undo(found, audio, rate)[0][:, 0], rate)
        mean, chance = _pooled(rest.means + _cepstrum(found)[None], rest.precisions)
        starts = Taps(jnp.stack([found.taps, 0 * found.taps]), jnp.stack([found.sign, -found.sign]))
        fits, costs = jax.vmap(_sparse_taps, (0, None, None))(starts, mean, chance)
        return jax.tree.map(lambda both: both[costs.argmin()], fits), rest.stillness

    ripple = jax.vmap(held_out)(jnp.arange(PARTS)).min() - LEAST_RIPPLE**2
    found, stillness = jax.lax.fori_loop(0, ROUNDS * (ripple > 0), again, (init(None, audio, rate), jnp.ones(())))
    # One steady note has a ripple that stays put too, but no few taps explain it.
    strongest = jnp.abs(found.taps).max()
    return found, jnp.array([ripple, MOST_STILLNESS - stillness, strongest - WEAKEST, STRONGEST - strongest]).min()


def init(key: Array | None, audio: Array, rate: int) -> Taps:
    return Taps(jnp.zeros(LAGS), -jnp.ones(()))


def undo(params: Taps, audio: Array, rate: int) -> tuple[Array, Array]:
    """Filter by the regularised inverse, which is non-causal where the reflections outweigh the direct sound."""
    size = len(audio) + 4 * WINDOW
    response = 1 + jnp.fft.rfft(params.taps, size)
    inverse = jnp.where(params.sign > 0, response.conj() / (power(response) + 1 / MOST_BOOST), response)
    undone = jnp.fft.irfft(jnp.fft.rfft(audio.T, size) * inverse[None], size).T[: len(audio)]
    return undone, 0.5 * audio.size * jnp.log(power(inverse) + TINY).mean()


def describe(params: Taps, rate: int) -> dict[str, Array]:
    """Report the delay of the strongest tap."""
    return {"delay_ms": jnp.abs(params.taps).argmax() * 1000 / rate}


comb = Inverse(init, undo, fit=fit, describe=describe, kind="echo", guided=False, channels=1, blockwise=True)
