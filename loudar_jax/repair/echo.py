"""Cancel discrete echoes by sparse linear prediction.

The dry sound is taken as Gaussian, with a variance for each STFT bin. EM then alternates between those variances and
the filter `dry = wet − Σ c_k(f)·wet(t − τ_k)`, as in WPE, but with a few long delays that are exact to the sample.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

from loudar_jax.codecs.interpolation import triangles
from loudar_jax.codecs.mel import RATE
from loudar_jax.codecs.stft import istft, stft
from loudar_jax.numerics import einsum

WINDOW, HOP = 1024, 512
SHORTEST, LONGEST = int(0.04 * RATE), int(1.5 * RATE)  # under 40 ms, a held note predicts itself
TAPS = 4
ROUNDS = 7  # of EM, for each tap added
KNOTS = 20  # of a tap's frequency response
FLOOR = 1e-6  # of the variance, relative to the loudest bin's mean
LEAST_PROMINENCE = 8.0  # of a correlation peak over its surroundings; chance reaches about 5
LOUDEST_ECHO = 0.75  # of its source's power
LEAST_GAIN = 0.01  # in log-likelihood per bin


class Echoes(NamedTuple):
    dry: Array
    lags: Array  # (TAPS,), in samples; 0 where no tap was kept


class _Search(NamedTuple):
    taps: Array
    going: Array
    lags: Array
    delayed: Array  # (TAPS, frames, bins)
    dry: Array  # (frames, bins)


def _power(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2


@cache
def _knots() -> np.ndarray:
    """(knots, bins): triangles that widen with frequency."""
    centres = np.geomspace(4, WINDOW // 2 + 4, KNOTS) - 4
    return triangles(np.arange(WINDOW // 2 + 1), centres)


def _variance(dry: Array, floor: Array) -> Array:
    power = jnp.pad(_power(dry), ((0, 0), (1, 1)), mode="edge")
    return (power[:, :-2] + 2 * power[:, 1:-1] + power[:, 2:]) / 4 + floor


def _likeliest_lag(dry: Array, wet: Array, taken: Array) -> tuple[Array, Array]:
    """The delay at which the whitened `wet` best predicts the whitened `dry`, and how far that peak stands out."""
    size = scipy.fft.next_fast_len(len(dry) + LONGEST, real=True)
    block = 480
    correlation = jnp.fft.irfft(jnp.fft.rfft(dry, size) * jnp.fft.rfft(wet, size).conj(), size)
    blocks = jnp.abs(correlation[SHORTEST:LONGEST]).reshape(-1, block)
    spread = jnp.pad(jnp.mean(blocks**2, axis=1), 2, mode="edge")
    spread = jnp.sqrt(sum(spread[k : k + len(blocks)] for k in range(5)) / 5)
    lags = jnp.arange(SHORTEST, LONGEST)
    fresh = jnp.all(jnp.abs(lags[:, None] - taken[None]) > 24, axis=1)
    prominence = (blocks / (spread[:, None] + 1e-3 * spread.max() + 1e-30)).ravel() * fresh
    # Among the peaks that stand out, the highest: a feedback delay's first repeat.
    best = jnp.argmax(jnp.where(prominence > LEAST_PROMINENCE, blocks.ravel(), 0))
    # A held note predicts itself at every pitch period, but less each time. An echo beats what comes before it.
    before = jax.lax.dynamic_slice_in_dim(jnp.abs(correlation), lags[best] - 3 * block - 96, 3 * block)
    return lags[best], jnp.where(blocks.ravel()[best] > 1.2 * before.max(), prominence[best], 0.0)


def _predict(wet: Array, delayed: Array, variance: Array) -> Array:
    """Weighted least squares for the taps' responses, pooled over neighbouring bins."""
    weighted = delayed.conj() / variance[None]
    knots = jnp.asarray(_knots(), jnp.complex64)
    normal = einsum("ijf,kf->kij", (weighted[:, None] * delayed[None]).sum(axis=2), knots)
    target = einsum("if,kf->ki", (weighted * wet[None]).sum(axis=1), knots)
    # The ridge silences a tap in bands that hold nothing.
    responses = jnp.linalg.solve(normal + 20 * jnp.eye(TAPS)[None], target[..., None])[..., 0]
    return (einsum("ki,kf->if", responses, knots)[:, None] * delayed).sum(axis=0)


def cancel_echoes(mono: Array, samples: Array | int | None = None) -> Echoes:
    """Gives `mono` itself back where no echo is evident. Only its first `samples` count; the rest is padding."""
    length = len(mono)
    samples = length if samples is None else samples
    scale = jnp.abs(mono).max() + 1e-30
    signal = mono / scale
    wet = stft(signal, WINDOW, HOP)
    heard = (jnp.arange(len(wet)) * HOP + WINDOW // 2 <= samples)[:, None]
    floor = FLOOR * _power(wet).mean(axis=0).max() + 1e-20
    wet_variance = _variance(wet, floor)
    audible = heard & (wet_variance > 10 * floor)

    def whitened(spectrum: Array) -> Array:
        return istft(spectrum * heard * jax.lax.rsqrt(_variance(spectrum, floor)), HOP, length)

    def surprise(dry: Array) -> Array:
        return jnp.sum(jnp.log(_variance(dry, floor)) * heard) / (audible.sum() + 1)

    def with_tap(search: _Search, lag: Array) -> _Search:
        shifted = jax.lax.dynamic_slice_in_dim(jnp.pad(signal, (LONGEST, 0)), LONGEST - lag, length)
        delayed = search.delayed.at[search.taps].set(stft(shifted, WINDOW, HOP))

        def em_round(_: int, dry: Array) -> Array:
            return wet - _predict(wet, delayed, jnp.where(heard, _variance(dry, floor), 1e30))

        dry = jax.lax.fori_loop(0, ROUNDS, em_round, search.dry)
        longer = _Search(search.taps + 1, search.taps + 1 < TAPS, search.lags.at[search.taps].set(lag), delayed, dry)
        better = surprise(dry) < surprise(search.dry) - LEAST_GAIN
        # A copy as loud as its source is a loop or a synthesiser's steady tone, and belongs to the music.
        quieter = _power(search.dry - dry).sum() < LOUDEST_ECHO * _power(delayed[search.taps]).sum()
        return jax.lax.cond(better & quieter, lambda: longer, lambda: stopped(search))

    def stopped(search: _Search) -> _Search:
        return search._replace(going=jnp.array(False))

    def try_a_tap(search: _Search) -> _Search:
        lag, prominence = _likeliest_lag(whitened(search.dry), white_wet, search.lags)
        return jax.lax.cond(prominence > LEAST_PROMINENCE, lambda: with_tap(search, lag), lambda: stopped(search))

    white_wet = whitened(wet)
    nothing = jnp.zeros((TAPS, *wet.shape), wet.dtype)
    start = _Search(jnp.array(0), jnp.array(True), jnp.zeros(TAPS, jnp.int32), nothing, wet)
    found = jax.lax.while_loop(lambda search: search.going, try_a_tap, start)
    echo = istft(wet - found.dry, HOP, length) * scale * (jnp.arange(length) < samples)
    return Echoes(mono - echo, found.lags)
