"""Steady lines: hum, buzz or a whine. Each STFT bin may hold one sinusoid, as loud all through the take.

The frames in which the source is quiet weigh most, and there a held note is missing. Only a line's phase may drift.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum
from loudar_jax.codecs.stft import istft, stft
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.likelihood import TINY, floor_of, mean_over, power, shifted, smoothed, sounding

WINDOW, HOP, BINS = 4096, 1024, 1408  # up to 16.5 kHz, past a television's line whistle
COHERENT_FRAMES = 256  # 5.5 s, over which a line's frequency is taken as fixed
DRIFT_FRAMES = 50.0  # the spread of the Gaussian over which its phase is measured
HELD_OUT_FRAMES = 8  # on each side, left out of a frame's phase while testing it, since nearer frames overlap it
GAIN_FLOOR = 0.1  # of a bin's variance. It caps what one frame can gain or lose, so that no single frame decides
LEAST_GAIN, SURE_GAIN = 0.12, 0.8  # nats a held-out frame: for a bin to be cleaned, and to speak for the whole stage
LOWEST_HERTZ = 40.0  # under this, rumble is slow enough to pass for a line
MAINS_TOLERANCE = 1.0  # hertz
# The lines' power, over the rest's. Fainter ones are a take's own floor, and louder ones a drone.
FAINTEST, LOUDEST_MAINS, LOUDEST_OTHER = 1e-4, 2.0, 0.1


class Lines(NamedTuple):
    amplitude: Array  # complex: (frames, bins)


def _drift(clear: Array) -> Array:
    """Fit a wandering clock, as of the mains. Returns its phasors, (frames, bins), which scale with frequency."""
    bins = np.arange(BINS, dtype=np.float32)[None]
    steps, speed = shifted(clear, -2) * shifted(clear, 2).conj(), jnp.zeros((len(clear), 1))
    for _ in range(3):  # Gauss–Newton
        turned = steps * jnp.exp(-4j * bins * speed)
        usual = turned.mean(axis=0, keepdims=True)
        excess = turned * usual.conj() * (power(usual) / (power(turned).mean(axis=0, keepdims=True) + TINY))
        slope, curvature = (
            smoothed(smoothed(x.sum(axis=1), 4), 4) for x in (bins * excess.imag, bins**2 * abs(excess))
        )
        speed += (slope / (4 * curvature + 0.04 * curvature.mean() + TINY))[:, None]
    return jnp.exp(1j * bins * jnp.cumsum(speed, axis=0))


def _turns(weighted: Array) -> Array:
    """(frames, bins): the phasor that best follows each bin from frame to frame."""
    frames, size = len(weighted), 4 * COHERENT_FRAMES
    pieces = -(-frames // (COHERENT_FRAMES + COHERENT_FRAMES // 4))
    padded = jnp.pad(weighted, ((0, -frames % pieces), (0, 0))).T.reshape(BINS, pieces, -1)
    step = smoothed(power(jnp.fft.fft(padded, size)).sum(axis=1), 1, axis=0).argmax(axis=1)
    return jnp.exp((2j * np.pi / size) * (jnp.arange(frames)[:, None] * step[None] % size))


def _phase(weighted: Array, left_out: int) -> Array:
    """Estimate each line's phase at each frame from the frames around it, but for the nearest `left_out`."""
    apart = jnp.abs(jnp.arange(len(weighted))[:, None] - jnp.arange(len(weighted))[None])
    kernel = (jnp.exp(-0.5 * (apart / DRIFT_FRAMES) ** 2) + 1e-3) * (apart >= left_out)
    total = einsum("ts,sf->tf", kernel, weighted.real) + 1j * einsum("ts,sf->tf", kernel, weighted.imag)
    return total / jnp.sqrt(power(total) + TINY)


def fit(audio: Array, estimate: Array, rate: int) -> tuple[Lines, Array]:
    wet = stft(audio[:, 0], WINDOW, HOP)[:, :BINS]
    counted, floor = sounding(power(wet), 4)[:, None], floor_of(power(wet))
    variance = smoothed(smoothed(power(wet), 2), 1, axis=0) + floor
    weights = counted / variance
    clear = wet * weights * jnp.sqrt(variance.min(axis=0, where=counted > 0, initial=1e9))[None]
    drift = _drift(clear)
    turns = drift * _turns(clear * drift.conj())
    still = wet * turns.conj()

    # Each half of the take must bear out the other's amplitude. A note that rings on and decays does not.
    first = (jnp.cumsum(counted, axis=0) <= counted.sum() / 2).astype(jnp.float32)
    phase = _phase(still * weights, left_out=HELD_OUT_FRAMES)
    along = (still * phase.conj()).real
    early, late = (mean_over(along, weights * half, axis=0).clip(0)[None] for half in (first, 1 - first))
    rest = still - jnp.where(first > 0, late, early) * phase
    gains = jnp.log((power(still) + GAIN_FLOOR * variance) / (power(rest) + GAIN_FLOOR * variance))
    gain = jnp.minimum(*(mean_over(gains, counted * half, axis=0) for half in (first, 1 - first)))
    gain *= np.arange(BINS) * rate / WINDOW > LOWEST_HERTZ
    is_line = smoothed((gain > LEAST_GAIN).astype(jnp.float32), 1) > 0

    weights = counted / (smoothed(smoothed(power(rest), 1), 1, axis=0) + 0.01 * variance)
    phase = _phase(still * weights, left_out=0)
    size = mean_over((still * phase.conj()).real, weights, axis=0) * is_line
    lines, total = Lines(size[None] * phase * turns), jnp.sum(size**2)
    rest_power = (mean_over(power(wet).sum(axis=1), counted[:, 0]) - total).clip(TINY)
    loudest = jnp.where(_series(lines, rate)[1], LOUDEST_MAINS, LOUDEST_OTHER) * rest_power
    margin = jnp.minimum(jnp.sum(size**2 * (gain > SURE_GAIN)) / (FAINTEST * rest_power), loudest / (total + TINY))
    return lines, jnp.log(margin + TINY)


def init(key: Array, audio: Array, rate: int) -> Lines:
    return Lines(jnp.zeros_like(stft(audio[:, 0], WINDOW, HOP)[:, :BINS]))


def undo(params: Lines, audio: Array, rate: int) -> tuple[Array, float]:
    lines = jnp.pad(params.amplitude, ((0, 0), (0, WINDOW // 2 + 1 - BINS)))
    return audio - istft(lines, HOP, len(audio))[:, None], 0.0


def _series(params: Lines, rate: int) -> tuple[Array, Array]:
    """The mains frequency and True, if its harmonics hold most of the power. Else the strongest line's, and False."""
    centres = np.arange(BINS, dtype=np.float32) * rate / WINDOW
    turns = jnp.angle(jnp.sum(params.amplitude[1:] * params.amplitude[:-1].conj(), axis=0)) / (2 * np.pi)
    hertz = centres + ((turns - centres * HOP / rate + 0.5) % 1 - 0.5) * rate / HOP
    powers, mains = power(params.amplitude).sum(axis=0), np.array([[50], [60]], np.float32)
    harmonics = jnp.round(hertz[None] / mains).clip(1)
    on_series = powers[None] * (jnp.abs(hertz[None] / harmonics - mains) < MAINS_TOLERANCE / jnp.sqrt(harmonics))
    best = on_series.sum(axis=1).argmax()
    is_mains = on_series[best].sum() > 0.5 * powers.sum()
    return jnp.where(is_mains, mean_over(hertz / harmonics[best], on_series[best]), hertz[powers.argmax()]), is_mains


def describe(params: Lines, rate: int) -> dict[str, Array]:
    return {"hertz": _series(params, rate)[0]}


hum = Inverse(init, undo, fit=fit, describe=describe, kind="hum", guided=False, channels=1, blockwise=True)
