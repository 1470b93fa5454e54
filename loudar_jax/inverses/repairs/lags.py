"""Find the delay of an echo, from whitened audio at 48 kHz: a steady one, or one that wanders as a tape's does."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from loudar_jax.codecs.mel import RATE

SHORTEST, LONGEST = int(0.04 * RATE), int(1.5 * RATE)  # under 40 ms, a held note predicts itself
LEAST_PROMINENCE = 8.0  # of a correlation peak over its surroundings; chance reaches about 5
LEAST_PATH_PROMINENCE = 6.0
LEAST_LEAD = 1.2  # of an echo's correlation, over that at the 30 ms of shorter lags
COARSE, BLOCK, DRIFT = 6, 384, 3  # a path is sought at 8 kHz, in blocks of 48 ms, and moves by 0.8% at most


def steady_lag(dry: np.ndarray, wet: np.ndarray, taken: Sequence[float]) -> int | None:
    """The delay in samples at which `wet` best predicts `dry`, if any stands out."""
    size, block = fft.next_fast_len(len(dry) + LONGEST, real=True), 480
    correlation = np.abs(fft.irfft(fft.rfft(dry, size) * fft.rfft(wet, size).conj(), size)[:LONGEST])
    blocks = correlation[SHORTEST:].reshape(-1, block).astype(float)
    spread = np.sqrt(ndimage.convolve1d(np.mean(blocks**2, axis=1), np.ones(5) / 5, mode="nearest"))
    # Among the peaks that stand out, the highest: a feedback delay's first repeat.
    heights = (blocks * (blocks > LEAST_PROMINENCE * (spread[:, None] + 1e-3 * spread.max()))).ravel()
    for lag in taken:
        heights[max(round(lag) - SHORTEST - 24, 0) : max(round(lag) - SHORTEST + 25, 0)] = 0
    best = SHORTEST + int(heights.argmax())
    # A held note predicts itself at every pitch period, but less each time. An echo beats what comes before it.
    return best if heights.max() > LEAST_LEAD * correlation[best - 3 * block - 96 : best - 96].max() else None


def wandering_lags(wet: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Candidate paths of a slowly changing delay, each as its times and its delays, in samples."""
    length = len(wet) // (COARSE * BLOCK) * BLOCK
    if length * COARSE < 2 * SHORTEST:
        return []
    coarse = fft.irfft(fft.rfft(wet[: length * COARSE])[: length // 2 + 1], length)
    correlations = _block_correlations(coarse / (coarse.std() + 1e-30))
    totals = np.zeros_like(correlations)
    for block, row in enumerate(correlations):  # Viterbi's recursion
        totals[block] = row + _best_neighbour(totals[block - 1])
    # Against the paths that end nearby, as longer delays have less audio to gather from.
    ends = totals[-1, SHORTEST // COARSE :].reshape(-1, 40).max(axis=1)
    excess = ends - ndimage.median_filter(ends, 31, mode="mirror")
    spread = 1.5 * ndimage.median_filter(np.abs(excess), 61, mode="mirror") + 0.01 * np.median(ends) + 1e-9
    excess[:8] = 0  # with a path to bend, a held note predicts itself to 80 ms
    excess *= excess > LEAST_PATH_PROMINENCE * spread
    if not excess.any():
        return []
    times, lags = _path_to(SHORTEST // COARSE + 40 * int(excess.argmax()) + 20, totals)
    # It may be the second repeat, which can be the clearer one.
    return [(times, lags), (times - lags.mean() / 4, lags / 2)][: 1 + (lags.min() > 4 * SHORTEST)]


def _path_to(end: int, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    path, reach = [end], 20
    for row in totals[::-1]:
        first = max(path[-1] - reach, 0)
        path.append(first + int(row[first : path[-1] + reach + 1].argmax()))
        reach = DRIFT
    return (np.arange(len(totals)) + 0.5) * BLOCK * COARSE, np.array(path[:0:-1], float) * COARSE


def _block_correlations(signal: np.ndarray) -> np.ndarray:
    """Each block's correlation with the past, (blocks, lags), by short FFTs, which cost less than long ones."""
    blocks, reach = signal.reshape(-1, BLOCK), -(-LONGEST // (COARSE * BLOCK))
    history = np.lib.stride_tricks.sliding_window_view(np.pad(signal, (reach * BLOCK, 0)), 2 * BLOCK)[::BLOCK]
    now, earlier = fft.rfft(blocks, 2 * BLOCK).conj(), fft.rfft(history)
    pairs = np.lib.stride_tricks.sliding_window_view(earlier, reach, axis=0).swapaxes(1, 2)
    products = fft.irfft(now[:, None] * pairs)[..., 1 : BLOCK + 1]
    return products.reshape(len(blocks), -1)[:, ::-1][:, : LONGEST // COARSE] / np.float32(BLOCK)


def _best_neighbour(totals: np.ndarray) -> np.ndarray:
    for step in (1, DRIFT - 1):
        wider = totals.copy()
        np.maximum(wider[step:], totals[:-step], out=wider[step:])
        np.maximum(wider[:-step], totals[step:], out=wider[:-step])
        totals = wider
    return totals
