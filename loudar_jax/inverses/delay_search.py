"""Find the track of a moving delay, in audio at 16 kHz: a path through its short-time correlation.

Whitening each STFT bin to one size hides the pitch, and leaves a line where a copy of the sound lies. That also
hides a copy within 10 ms, which the cepstrum shows instead.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.codecs.stft import istft, stft
from loudar_jax.inverses.likelihood import floor_of, mean_over, power, smoothed, sounding, spectrogram, widened

BLOCK = 128  # samples: 8 ms. A path has a point for every second block
SHORTEST, LAGS, CEPSTRAL_LAGS = 6, 768, 160  # samples: up to 48 ms, and 10 ms
SLOPES = np.arange(-7, 8)  # samples from point to point: a detuning of up to 47 cents
BEND_COSTS, TURN_COST = (0.7, 2.8), 12.0  # to change the slope by one, by two, and by any more, as a triangle does
PERIODIC = 0.5  # a correlation of this size is the pitch's own
ABOVE_THE_BASS = np.clip(np.arange(257, dtype=np.float32) / 13 - 1, 0, 1)  # the bins that tell a cepstrum: from 400 Hz


def _whitened(mono: Array, window: int, reach: int) -> Array:
    spectra = stft(mono, window, window // 4)
    variance = smoothed(power(spectra), reach)
    return istft(spectra * jax.lax.rsqrt(variance + 10 * floor_of(variance)), window // 4, len(mono))


def _correlogram(white: Array) -> Array:
    """The normalised short-time autocorrelation, (blocks, lags)."""
    blocks, reach = white.reshape(-1, BLOCK), LAGS // BLOCK
    padded = jnp.pad(blocks, ((reach, 0), (0, 0)))
    history = jnp.concatenate([padded[k : k + len(blocks)] for k in range(reach + 1)], axis=1)
    products = jnp.fft.irfft(jnp.fft.rfft(history, 1024) * jnp.fft.rfft(blocks, 1024).conj())[:, LAGS:0:-1]
    return products / (smoothed(products[:, :1], 2, axis=0) + 0.05 * products[:, 0].mean() + 1e-20)


def _cepstrogram(mono: Array) -> Array:
    """The short-time cepstrum, less its mean over time, which is the voice's own colour."""
    powers = spectrogram(mono[BLOCK // 2 :], 512, BLOCK)[: len(mono) // BLOCK]
    levels = jnp.log(powers + 100 * floor_of(powers))
    cepstra = jnp.fft.irfft((levels - smoothed(levels, 21)) * ABOVE_THE_BASS[None])[:, :CEPSTRAL_LAGS]
    loud = (powers.mean(axis=1, keepdims=True) > 0.01 * powers.mean()).astype(jnp.float32)
    return (cepstra - mean_over(cepstra, loud, axis=0)[None]) * sounding(powers, 2)[:, None]


def _standardised(x: Array) -> Array:
    nearby = smoothed(smoothed(x**2, 4), 2, axis=0)
    return x * jax.lax.rsqrt(nearby + nearby.mean(axis=1, keepdims=True) + 1e-4)


def _evidence(mono: Array) -> Array:
    """(blocks, lags): how much each looks like a copy, or if negative like an inverted one."""
    short = jnp.pad(_standardised(_cepstrogram(mono)), ((0, 0), (0, LAGS - CEPSTRAL_LAGS)))
    both = _standardised(_correlogram(_whitened(mono, 1024, 0))) + short / 2
    evidence = 3 * jnp.tanh(both * np.where(np.arange(LAGS) < CEPSTRAL_LAGS, 0.8 / 3, 1 / 3).astype(np.float32)[None])
    pitched = smoothed(_correlogram(_whitened(mono, 256, 4)), 1, axis=0)
    pitched = widened(pitched, 2).clip(0)
    return evidence / (1 + (pitched / PERIODIC) ** 4)


def _moved(rows: Array, shifts: np.ndarray) -> Array:
    """Shift each row towards longer lags by its own entry of `shifts`."""
    padded = jnp.pad(rows, ((0, 0), (SLOPES[-1], SLOPES[-1])), mode="edge")
    return jnp.stack([row[SLOPES[-1] - by :][:LAGS] for row, by in zip(padded, shifts, strict=True)])


def _best_path(evidence: Array) -> tuple[Array, Array]:
    """Viterbi's recursion over lag and slope. Gives the lags, and the path's total."""
    bends = np.abs(SLOPES[:, None] - SLOPES)
    costs = jnp.asarray(np.r_[0, BEND_COSTS, TURN_COST][np.minimum(bends, 3)], jnp.float32)

    def forward(totals: Array, pair: Array) -> tuple[Array, Array]:
        best = jnp.maximum(totals, totals.max(axis=0, keepdims=True) - TURN_COST)
        padded = jnp.pad(totals, ((2, 2), (0, 0)), mode="edge")
        for by, cost in enumerate(BEND_COSTS, 1):
            best = jnp.maximum(best, jnp.maximum(padded[2 - by :][: len(best)], padded[2 + by :][: len(best)]) - cost)
        before = jnp.broadcast_to(pair[0], best.shape)
        halfway = (_moved(before, SLOPES // 2) + _moved(before, -(-SLOPES // 2))) / 2
        totals = _moved(best, SLOPES) + halfway + jnp.where(np.arange(LAGS) < SHORTEST, -TURN_COST, pair[1])[None]
        return totals, totals

    def back(state: tuple[Array, Array], totals: Array) -> tuple[tuple[Array, Array], Array]:
        slope, lag = state
        lag = jnp.clip(lag - slope - SLOPES[0], 0, LAGS - 1)
        return (jnp.argmax(totals[:, lag] - costs[slope]), lag), lag

    last, history = jax.lax.scan(forward, jnp.zeros((len(SLOPES), LAGS)), evidence.reshape(-1, 2, LAGS))
    slope, lag = jnp.divmod(last.argmax(), LAGS)
    return jnp.append(jax.lax.scan(back, (slope, lag), history[:-1], reverse=True)[1], lag), last.max()


def find_track(mono: Array) -> tuple[Array, Array, Array]:
    """The lag at the middle of every second block, the copy's sign, and the path's mean evidence."""
    evidence = _evidence(mono)
    paths, totals = jax.lax.map(lambda sign: _best_path(sign * evidence), jnp.array([1.0, -1.0]))
    blocks = sounding(mono.reshape(-1, BLOCK) ** 2, 0).sum()
    return paths[totals.argmax()].astype(jnp.float32), 1.0 - 2 * totals.argmax(), totals.max() / (blocks + 32)
