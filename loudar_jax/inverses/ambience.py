"""The width of a reverb: what is left of it beside the performer's own direction, in a stereo take.

Prediction cancels only part of a tail. But the side of the image holds no direct sound at all, unless the source is
wide itself. Its variance is fitted as a sum of the dry estimate, of tails and of a floor, and the tails' share goes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum
from loudar_jax.codecs.stft import istft, stft
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.likelihood import TINY, floor_of, mean_over, power, shifted, smoothed, sounding

WINDOW, HOP, BANDS = 2048, 1024, 16
TAIL_FRAMES = np.array([3, 10, 30], np.float32)  # over which each tail falls by a factor of e
PREDELAY_FRAMES = 2
ROUNDS = 12
LEAST_GAIN = 0.1  # nats a bin, over tails that run backwards in time
FAINTEST = 1e-4  # of the side's power, over the middle's
FITTED_BANDS = 4  # the evidence comes from these: up to 6 kHz


class Side(NamedTuple):
    direction: Array  # (2,): at right angles to the performer's
    share: Array  # (frames, bins): of the side, that is reverb


def _spectra(audio: Array) -> Array:
    return jnp.stack([stft(mono, WINDOW, HOP) for mono in audio.T])


def _tails(source: Array, reverse: bool = False) -> Array:
    kept = np.exp(-1 / TAIL_FRAMES)[:, None]

    def ring(tails: Array, frame: Array) -> tuple[Array, Array]:
        tails = kept * tails + (1 - kept) * frame[None]
        return tails, tails

    late = shifted(source, -PREDELAY_FRAMES if reverse else PREDELAY_FRAMES)
    return jax.lax.scan(ring, jnp.zeros((len(kept), source.shape[1])), late, reverse=reverse)[1].swapaxes(0, 1)


def _variances(side: Array, parts: Array, counted: Array) -> tuple[Array, Array]:
    """Fit each part's weight in each band by EM. Returns the weighted parts, and each band's cost in nats."""
    side, parts = (x.reshape(*x.shape[:-1], BANDS, -1) for x in (side, parts))
    weight = counted[:, None, None]

    def again(_: int, parts: Array) -> Array:
        precision = 1 / (parts.sum(axis=0) + TINY)
        shares = parts * (precision * weight)[None]
        return parts * mean_over((side * precision)[None], shares, axis=(1, 3))[:, None, :, None]

    parts = jax.lax.fori_loop(0, ROUNDS, again, parts)
    total = parts.sum(axis=0) + TINY
    costs = mean_over(jnp.log(total) + side / total, weight * jnp.ones_like(side), axis=(0, 2))
    return parts.reshape(*parts.shape[:2], -1), costs


def fit(audio: Array, estimate: Array, rate: int) -> tuple[Side, Array]:
    spectra, dry = _spectra(audio)[..., :-1], power(_spectra(estimate)[..., :-1]).mean(axis=0)
    floor, tails = 1e3 * floor_of(dry), _tails(dry)
    direct = (dry / (dry + tails[1] + floor)) ** 4
    parts = jnp.concatenate([spectra.real, spectra.imag], axis=1)
    covariance = einsum("ctf,dtf->cd", parts * jnp.tile(direct, (2, 1))[None], parts)
    angle = 0.5 * jnp.arctan2(2 * covariance[0, 1], covariance[0, 0] - covariance[1, 1])
    direction = jnp.stack([-jnp.sin(angle), jnp.cos(angle)])
    side = smoothed(power(direction[0] * spectra[0] + direction[1] * spectra[1]), 1) + floor
    counted = sounding(power(spectra).mean(axis=0), 1)

    def fitted(tails: Array) -> tuple[Array, Array]:
        parts = jnp.concatenate([dry[None], jnp.full_like(dry, floor)[None], tails]) + 0.01 * floor
        return _variances(side, 0.03 * parts.at[1].multiply(30), counted)

    variances, costs = fitted(tails)
    gain = jnp.mean((fitted(_tails(dry, reverse=True))[1] - costs)[:FITTED_BANDS])
    share = jnp.pad(variances[2:].sum(axis=0) / (variances.sum(axis=0) + TINY), ((0, 0), (0, 1)))
    return Side(direction, share), jnp.minimum(gain - LEAST_GAIN, side.mean() / (dry.mean() + TINY) - FAINTEST)


def init(key: Array | None, audio: Array, rate: int) -> Side:
    return Side(jnp.zeros(audio.shape[1]), jnp.zeros((-(-len(audio) // HOP) + 1, WINDOW // 2 + 1)))


def undo(params: Side, audio: Array, rate: int) -> tuple[Array, float]:
    """Subtract the reverb's share of the side channel. It is an added signal, so the log-determinant is zero."""
    side = stft(jnp.sum(audio * params.direction[None], axis=1), WINDOW, HOP)
    return audio - istft(side * params.share, HOP, len(audio))[:, None] * params.direction[None], 0.0


ambience = Inverse(init, undo, fit=fit, kind="reverb", channels=2, stereo=True, blockwise=True)
