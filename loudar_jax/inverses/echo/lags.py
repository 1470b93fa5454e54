"""Find the delay of an echo, from whitened audio at 48 kHz: a steady one, or one that wanders as a tape's does."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from loudar_jax.codecs.mel import RATE
from loudar_jax.inverses.likelihood import TINY, mean_over, smoothed, widened

SHORTEST, LONGEST = int(0.04 * RATE), int(1.5 * RATE)  # under 40 ms, a held note predicts itself
LEAST_PROMINENCE = 8.0  # of a correlation peak over its surroundings; chance reaches about 5
LEAST_PATH_PROMINENCE = 6.0
LEAST_LEAD = 1.2  # of an echo's correlation, over that at the 30 ms of shorter lags
COARSE, BLOCK, DRIFT = 6, 384, 3  # a path is sought at 8 kHz, in blocks of 48 ms, and moves by 0.8% at most
_GROUP = 40  # neighbouring lags, whose paths count as one


def steady_lag(dry: Array, wet: Array, taken: Array) -> Array:
    """The delay in samples at which `wet` best predicts `dry`, away from those `taken`. 0 if none stands out."""
    size, block = next_fast_len(len(dry) + LONGEST, real=True), 480
    correlation = jnp.abs(jnp.fft.irfft(jnp.fft.rfft(dry, size) * jnp.fft.rfft(wet, size).conj(), size)[:LONGEST])
    blocks = correlation[SHORTEST:].reshape(-1, block)
    spread = jnp.sqrt(smoothed(jnp.mean(blocks**2, axis=1), 2))
    # Among the peaks that stand out, the highest: a feedback delay's first repeat.
    heights = (blocks * (blocks > LEAST_PROMINENCE * (spread[:, None] + 1e-3 * spread.max()))).ravel()
    heights *= (jnp.abs(jnp.arange(SHORTEST, LONGEST)[None] - taken[:, None]) > 24).all(axis=0)
    best = SHORTEST + heights.argmax()
    # A held note predicts itself at every pitch period, but less each time. An echo beats what comes before it.
    before = jax.lax.dynamic_slice_in_dim(correlation, best - 3 * block - 96, 3 * block)
    return best * (heights.max() > LEAST_LEAD * before.max())


def wandering_lags(wet: Array, live: Array, times: Array) -> Array:
    """Two candidate paths of a slowly changing delay, in samples at `times`. Zeros where there is none."""
    length = len(wet) // (COARSE * BLOCK) * BLOCK
    heard = live[COARSE * BLOCK - 1 :: COARSE * BLOCK] > 0
    coarse = jnp.fft.irfft(jnp.fft.rfft(wet[: length * COARSE])[: length // 2 + 1], length).reshape(-1, BLOCK)
    coarse /= jnp.sqrt(mean_over(coarse.var(axis=1), heard)) + TINY

    def forward(totals: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:  # Viterbi's recursion
        return (totals := jnp.where(block[1], block[0] + widened(totals, DRIFT), totals)), totals

    last, totals = jax.lax.scan(forward, jnp.zeros(LONGEST // COARSE), (_block_correlations(coarse), heard))
    # Against the paths that end nearby, as longer delays have less audio to gather from.
    groups = last[SHORTEST // COARSE :].reshape(-1, _GROUP)
    ends = groups.max(axis=1)
    excess = ends - _running_median(ends, 15)
    spread = 1.5 * _running_median(jnp.abs(excess), 30) + 0.01 * jnp.median(ends) + 1e-9
    excess = excess.at[:8].set(0)  # with a path to bend, a held note predicts itself to 80 ms
    excess *= excess > LEAST_PATH_PROMINENCE * spread

    def back(lag: Array, row: Array) -> tuple[Array, Array]:
        first = (lag - DRIFT).clip(0, len(row) - 2 * DRIFT - 1)
        return (lag := first + jax.lax.dynamic_slice_in_dim(row, first, 2 * DRIFT + 1).argmax()), lag

    end = SHORTEST // COARSE + _GROUP * excess.argmax() + groups[excess.argmax()].argmax()
    lags = COARSE * jax.lax.scan(back, end, totals, reverse=True)[1].astype(jnp.float32)
    middles = (jnp.arange(len(lags)) + 0.5) * BLOCK * COARSE
    # It may be the second repeat, which can be the clearer one.
    halved = jnp.interp(times + mean_over(lags, heard) / 4, middles, lags / 2) * (lags.min() > 4 * SHORTEST)
    return jnp.stack([jnp.interp(times, middles, lags), halved]) * excess.any()


def _running_median(x: Array, reach: int) -> Array:
    places = np.lib.stride_tricks.sliding_window_view(np.pad(np.arange(len(x)), reach, "reflect"), 2 * reach + 1)
    return jnp.sort(x[places], axis=1)[:, reach]


def _block_correlations(blocks: Array) -> Array:
    """Each block's correlation with the past, (blocks, lags), by short FFTs, which cost less than long ones."""
    reach = -(-LONGEST // (COARSE * BLOCK))
    padded = jnp.pad(blocks, ((reach, 0), (0, 0)))
    now, earlier = jnp.fft.rfft(blocks, 2 * BLOCK).conj(), jnp.fft.rfft(jnp.hstack([padded[:-1], padded[1:]]))

    def of_block(number: Array) -> Array:
        products = jnp.fft.irfft(now[number][None] * jax.lax.dynamic_slice_in_dim(earlier, number, reach))
        return products[:, 1 : BLOCK + 1].ravel()[::-1][: LONGEST // COARSE] / BLOCK

    return jax.lax.map(of_block, jnp.arange(len(blocks)))
