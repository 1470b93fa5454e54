"""A periodic gain: tremolo, or one side of an auto-pan.

From frame to frame, a gain moves every band by the same amount, and a performer does not. The curve is symmetric in
time, as a sine, a triangle and a square are. One that jumps and decays would be the envelope of notes.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum, solve_positive
from loudar_jax.codecs.mel import triangles
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.likelihood import floor_of, mean_over, shifted, sounding, spectrogram

WINDOW, HOP, SPAN = 1024, 256, 2  # a slope is measured between the frames SPAN before and after
BAND_HERTZ = np.geomspace(150 + 400, 9000 + 400, 17) - 400
SLOWEST, FASTEST = 1.0, 16.0  # hertz
HARMONICS = np.arange(1, 8, dtype=np.float32)
ROUNDS = 12
LEAST_SPREAD = 0.02  # nepers: the error of a frame's slope, even where all its bands agree
HARMONIC_RIDGE = 30  # the prior precision of the second harmonic's weight. It grows for higher ones, to favour a sine
LEAST_GAIN = 0.18  # nats a frame
MOST_UNEXPLAINED = 0.25  # a tremolo leaves about a tenth, and notes on a grid a third or more


class Curve(NamedTuple):
    """log gain = Σ weights·cos(2π·harmonic·(hertz·seconds + phase))"""

    hertz: Array
    phase: Array  # in cycles
    weights: Array


class _Slopes(NamedTuple):
    changes: Array  # (frames, bands), of the log amplitude
    audible: Array  # (frames, bands), from 0 to 1
    median: Array  # of each frame's changes
    variance: Array  # of that median
    counted: Array  # how much each frame counts


def _log_gain(curve: Curve, seconds: Array) -> Array:
    cycles = (curve.hertz * seconds + curve.phase) % 1
    waves = (weight * jnp.cos(2 * np.pi * k * cycles) for k, weight in zip(HARMONICS, curve.weights, strict=True))
    return reduce(jnp.add, waves)


def _slopes(mono: Array, rate: int) -> _Slopes:
    powers = spectrogram(mono, WINDOW, HOP)
    bands = einsum("tf,mf->tm", powers, jnp.asarray(triangles(np.fft.rfftfreq(WINDOW, 1 / rate), BAND_HERTZ)))
    levels = 0.5 * jnp.log(bands + floor_of(bands))
    changes = shifted(levels, -SPAN) - shifted(levels, SPAN)
    # A band that holds only the noise floor may not have passed through the gain.
    audible = bands / (bands + 1e-5 * bands.mean() + floor_of(bands))
    slope = mean_over(changes, audible, axis=1)
    for _ in range(4):
        slope = mean_over(changes, audible / (LEAST_SPREAD + jnp.abs(changes - slope[:, None])), axis=1)
    spread = mean_over(jnp.abs(changes - slope[:, None]), audible, axis=1)
    loud = bands.sum(axis=1) / (bands.sum(axis=1) + 1e-3 * bands.sum(axis=1).mean() + floor_of(bands))
    return _Slopes(changes, audible, slope, (spread / 2) ** 2 + LEAST_SPREAD**2, loud * sounding(powers, SPAN + 2))


def _unexplained(curve: Curve, seconds: Array, changes: Array, explained: Array, weights: Array) -> Array:
    """The power of what the curve leaves of each band's own cycle, over the curve's. Notes on a grid leave much."""
    angles = 2 * np.pi * ((curve.hertz * seconds + curve.phase) % 1)[:, None] * HARMONICS[None]
    errors = changes - explained[:, None]
    robust = weights / (1 + errors**2)
    series = einsum("tk,tm->km", jnp.hstack([jnp.cos(angles), jnp.sin(angles)]), robust * errors)
    left = 2 * jnp.sum(series**2, axis=0) / (robust.sum(axis=0) + 1) ** 2
    return mean_over(left, weights.sum(axis=0)) / (mean_over(explained**2, weights.sum(axis=1)) + 1e-9)


def fit(audio: Array, estimate: Array, rate: int) -> tuple[Curve, Array]:
    changes, audible, slope, variance, counted = _slopes(audio[:, 0], rate)
    frame_rate, size = rate / HOP, 16 * len(slope)
    seconds, step = jnp.arange(len(slope)) / frame_rate, SPAN / frame_rate

    def explained(curve: Curve) -> Array:
        return _log_gain(curve, seconds + step) - _log_gain(curve, seconds - step)

    def refined(curve: Curve) -> Curve:
        """Gauss–Newton steps under Student's t, so that onsets hardly count."""

        def once(_: int, flat: Array) -> Array:
            def model(flat: Array) -> Array:
                return explained(Curve(flat[0], flat[1], flat[2:]))

            error, jacobian = slope - model(flat), jax.jacfwd(model)(flat)
            weighted = jacobian * (counted / (2 * variance + error**2))[:, None]
            ridge = np.r_[1, 1, HARMONIC_RIDGE * (HARMONICS - 1) ** 2 + 1].astype(np.float32)
            pull = einsum("tk,t->k", weighted, error) - ridge * flat * (np.arange(len(flat)) > 1)
            return flat + solve_positive(einsum("tk,tl->kl", weighted, jacobian) + jnp.diag(ridge), pull[:, None])[:, 0]

        flat = jax.lax.fori_loop(0, ROUNDS, once, jnp.r_[curve.hertz, curve.phase, curve.weights])
        return Curve(flat[0], flat[1], flat[2:])

    weights = counted / (2 * variance + slope**2 + 0.01)
    hertz = np.fft.rfftfreq(size, 1 / frame_rate).astype(np.float32)
    line = 2 * jnp.fft.rfft(weights * (slope - mean_over(slope, weights)), size) / (weights.sum() + 1e-9)
    peak = jnp.argmax(jnp.abs(line) * ((hertz > SLOWEST) & (hertz < FASTEST)))
    found = jnp.maximum(jnp.asarray(hertz)[peak], SLOWEST)
    depth = jnp.abs(line[peak]) / (2 * jnp.sin(2 * np.pi * found * step))
    start = Curve(found, jnp.angle(line[peak]) / (2 * np.pi) - 0.25, depth * (HARMONICS == 1))

    # Each half of the take must gain by the curve. A singer's vibrato does not keep in step from note to note.
    first = jnp.cumsum(counted) <= counted.sum() / 2
    curve = refined(start)
    frame_gains = jnp.log(2 * variance + slope**2) - jnp.log(2 * variance + (slope - explained(curve)) ** 2)
    gain = jnp.minimum(mean_over(frame_gains, counted * first), mean_over(frame_gains, counted * ~first))
    unexplained = _unexplained(curve, seconds, changes, explained(curve), audible * counted[:, None])
    return curve, jnp.minimum(gain - LEAST_GAIN, MOST_UNEXPLAINED - unexplained)


def init(key: Array, audio: Array, rate: int) -> Curve:
    return Curve(jnp.ones(()), jnp.zeros(()), jnp.zeros(len(HARMONICS)))


def undo(params: Curve, audio: Array, rate: int) -> tuple[Array, Array]:
    log_gain = _log_gain(params, jnp.arange(len(audio)) / rate)
    undone = audio * jnp.exp(-log_gain)[:, None]
    level = 0.5 * jnp.log((jnp.sum(audio**2) + 1e-20) / (jnp.sum(undone**2) + 1e-20))  # it cannot be known, so it stays
    return undone * jnp.exp(level), audio.shape[1] * jnp.sum(level - log_gain)


def describe(params: Curve, rate: int) -> dict[str, Array]:
    cycle = _log_gain(params._replace(hertz=jnp.ones(())), jnp.linspace(0, 1, 64))
    return {"rate_hz": params.hertz, "depth_db": 20 / np.log(10) * jnp.ptp(cycle)}


tremolo = Inverse(init, undo, fit=fit, describe=describe, kind="modulation", guided=False, channels=1, blockwise=True)
