"""Reverb, by weighted linear prediction in each STFT bin (Nakatani and others, 2010).

What earlier frames of either channel predict is taken away. The weights are the inverse of the prior's variance, so
the filter is learned where the dry source is quiet and only its tail sounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum, solve_positive
from loudar_jax.codecs.stft import istft, stft
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.likelihood import floor_of, mean_over, power, smoothed, sounding

WINDOW, HOP = 4096, 1024
FIRST_LAG, TAPS = 2, 60  # frames: from 43 ms to 1.3 s. Any nearer, and a frame predicts itself
BANDS, BAND_BINS = 42, 16  # up to 7.9 kHz. Above that a tail is short, and the network does as well
VARIANCE_FLOOR = 3e-4  # of a bin's mean: 35 dB down
SMOOTHED_SHARE = 0.45  # of the variance that is a mean with the bins beside it, as the prior misplaces harmonics
RIDGE, RIDGE_LAGS = 700.0, 25.0  # the prior precision of the first tap on a short take, and the lags to an e-fold rise
RIDGE_FRAMES = 280  # a longer take has less need of it
FOLD_FRAMES = 24  # half a second, so that few held-out frames overlap fitted ones
LEAST_GAIN = 0.012  # nats a held-out bin
LEAST_LEFT = 0.65  # of the energy that the prior leaves in a band
_SHARES = np.linspace(0, 1, 6, dtype=np.float32)


class Predictor(NamedTuple):
    taps: Array  # complex: (bins, channels heard × lags, channels predicted)


class _Trial(NamedTuple):
    """Scores on held-out frames, one for each of `_SHARES` of the prediction that is subtracted."""

    gain: Array  # in log-likelihood, for each bin
    above: Array  # the same, with no credit for going under the prior's estimate
    left: Array  # of the estimate's energy


def _bins(audio: Array) -> Array:
    """The spectra of the bins that are predicted, (bins, channels, frames)."""
    return jnp.stack([stft(mono, WINDOW, HOP)[:, : BANDS * BAND_BINS].T for mono in audio.T], axis=1)


def _in_bands(x: Array) -> Array:
    return x.reshape(BANDS, BAND_BINS, *x.shape[1:])


def _history(spectra: Array) -> Array:
    """(bins, 2 × channels × lags, frames), with the real parts first: real products are the faster ones."""
    frames = spectra.shape[2]
    parts = jnp.concatenate([spectra.real, spectra.imag], axis=1)
    padded = jnp.pad(parts, ((0, 0), (0, 0), (FIRST_LAG + TAPS - 1, 0)))
    lagged = jax.vmap(lambda lag: jax.lax.dynamic_slice_in_dim(padded, TAPS - 1 - lag, frames, 2), out_axes=2)
    return lagged(jnp.arange(TAPS)).reshape(len(spectra), -1, frames)


def _predicted(taps: Array, history: Array) -> Array:
    as_real = jnp.block([[taps.real, taps.imag], [-taps.imag, taps.real]])
    return jax.lax.complex(*jnp.split(einsum("bkc,bkt->bct", as_real, history), 2, axis=1))


def _inner_products(left: Array, right: Array) -> Array:
    """Σ conj(left)·right over the frames, of rows that hold real parts and then imaginary ones."""
    upper, lower = jnp.split(einsum("bit,bjt->bij", left, right), 2, axis=1)
    (rr, ri), (ir, ii) = jnp.split(upper, 2, axis=2), jnp.split(lower, 2, axis=2)
    return jax.lax.complex(rr + ii, ri - ir)


def _folds(x: Array) -> Array:
    """Split the last axis into two folds of alternate blocks, along a new first axis."""
    x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % (2 * FOLD_FRAMES))])
    blocks = x.reshape(*x.shape[:-1], -1, 2, FOLD_FRAMES)
    return jnp.moveaxis(blocks, -2, 0).reshape(2, *x.shape[:-1], -1)


def _fit_band(spectra: Array, dry: Array, variance: Array, counted: Array, ridge: Array) -> tuple[Array, _Trial]:
    scale = jax.lax.rsqrt(variance)[:, None] * counted[None, None]
    history, wet = _folds(_history(spectra) * scale), _folds(spectra * scale)
    grams = jax.vmap(_inner_products)(history, history)
    targets = jax.vmap(_inner_products)(history, jnp.concatenate([wet.real, wet.imag], axis=2))
    grams, targets = (jnp.concatenate([x, x.sum(axis=0, keepdims=True)]) for x in (grams, targets))
    # The second term keeps float32 safe where the channels are nearly alike.
    loading = ridge[None, None] + 2e-5 * jnp.diagonal(grams, axis1=2, axis2=3).real
    taps = solve_positive(grams + loading[..., None] * jnp.eye(len(ridge))[None, None], targets)
    held_out = jax.vmap(_predicted)(taps[1::-1], history)
    before = power(wet).mean(axis=2)
    expected = jnp.minimum(before, jnp.maximum(_folds(dry / variance), 1))  # the whitened power that the prior leaves

    def tried(share: Array) -> Array:
        after = power(wet - share * held_out).mean(axis=2)
        # Student's t, as the prior's variance can be far out.
        gain, above = (jnp.sum(jnp.log1p(before) - jnp.log1p(x)) for x in (after, jnp.maximum(after, expected)))
        return jnp.stack([gain, above, jnp.sum(jnp.minimum(after, expected) * _folds(variance))])

    gains, above, left = jax.lax.map(tried, _SHARES).T
    bins = BAND_BINS * counted.sum() + 1
    return taps[2], _Trial(gains / bins, above / bins, left)


def fit(audio: Array, estimate: Array, rate: int) -> tuple[Predictor, Array]:
    spectra, dry = _bins(audio), power(_bins(estimate)).mean(axis=1)
    counted = sounding(power(spectra).mean(axis=1).T, 0)
    variance = (1 - SMOOTHED_SHARE) * dry + SMOOTHED_SHARE * smoothed(dry, 1, axis=0)
    variance += VARIANCE_FLOOR * mean_over(variance, counted[None], axis=1)[:, None] + floor_of(power(spectra))
    ridge = np.tile(RIDGE * np.exp(np.arange(TAPS, dtype=np.float32) / RIDGE_LAGS), audio.shape[1])
    ridge = ridge * RIDGE_FRAMES / jnp.maximum(counted.sum(), RIDGE_FRAMES)
    bands = _in_bands(spectra), _in_bands(dry), _in_bands(variance)
    taps, trial = jax.lax.map(lambda band: _fit_band(band[0], band[1], band[2], counted, ridge), bands)
    gains, above, left = (smoothed(jnp.nan_to_num(each), 1, axis=0) for each in trial)
    # A held note predicts itself as well as its tail. Only the prior can tell that it is to stay.
    best = jnp.where(left >= LEAST_LEFT * left[:, :1], gains, -jnp.inf).argmax(axis=1)
    shares = jnp.asarray(2 * _SHARES / (1 + _SHARES))[best]  # the final taps had twice the frames, and half the error
    taps = jnp.nan_to_num(taps) * shares[:, None, None, None]
    evidence = above[np.arange(BANDS), best][: BANDS // 2].mean() - LEAST_GAIN
    return Predictor(taps.reshape(-1, *taps.shape[2:])), evidence


def init(key: Array, audio: Array, rate: int) -> Predictor:
    channels = audio.shape[1]
    return Predictor(jnp.zeros((BANDS * BAND_BINS, channels * TAPS, channels), jnp.complex64))


def undo(params: Predictor, audio: Array, rate: int) -> tuple[Array, float]:
    """Subtract the predicted tail. That is causal, so the Jacobian is triangular with a unit diagonal."""
    bands = _in_bands(params.taps), _in_bands(_bins(audio))
    tails = jax.lax.map(lambda band: _predicted(band[0], _history(band[1])), bands)
    tails = tails.reshape(-1, *tails.shape[2:])
    tails = jnp.pad(tails, ((0, WINDOW // 2 + 1 - len(tails)), (0, 0), (0, 0))).transpose(1, 2, 0)
    return audio - jnp.stack([istft(tail, HOP, len(audio)) for tail in tails], axis=1), 0.0


reverb = Inverse(init, undo, fit=fit, kind="reverb", channels=2, blockwise=True)
