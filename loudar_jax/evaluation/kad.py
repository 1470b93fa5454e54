"""Kernel audio distance (Chung et al., 2025): 100 times the unbiased squared MMD under a Gaussian kernel.

Distances are computed a block of rows at a time and never stored, so memory is linear in the number of clips.
"""

from collections.abc import Iterator

import numpy as np

from loudar_jax.errors import UsageError

_CELLS_AT_ONCE = 4_000_000


def kad(reference: np.ndarray, evaluated: np.ndarray, bandwidth: float | None = None) -> float:
    """KAD between two (clips, dimensions) sets. The bandwidth is by default the reference's median distance."""
    x, y = _checked(reference, evaluated)
    bandwidth = median_distance(x) if bandwidth is None else bandwidth
    n, m = len(x), len(y)

    def total(a: np.ndarray, b: np.ndarray) -> float:
        return sum(_kernel(squared, bandwidth).sum() for _, squared in _squared_distances(a, b))

    within = (total(x, x) - n) / (n * (n - 1)) + (total(y, y) - m) / (m * (m - 1))
    return float(100 * (within - 2 * total(x, y) / (n * m)))


def resampled_kad(reference: np.ndarray, evaluated: np.ndarray, counts: np.ndarray, bandwidth: float) -> np.ndarray:
    """KAD of paired sets for each row of `counts`, which says how often each clip was drawn.

    A clip drawn twice is not compared with its own copy: that would bias the estimate upwards. A draw of one
    single clip gives NaN.
    """
    x, y = _checked(reference, evaluated)
    weights = np.asarray(counts, np.float64).T

    def between_clips(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        total = np.zeros(weights.shape[1])
        for rows, squared in _squared_distances(a, b):
            kernel = _kernel(squared, bandwidth)
            np.fill_diagonal(kernel[:, rows], 0)
            total += np.sum(weights[rows] * (kernel @ weights), axis=0)
        return total

    drawn = weights.sum(axis=0)
    pairs = drawn**2 - np.sum(weights**2, axis=0)
    own_pair = _kernel(np.sum((x - y) ** 2, axis=1), bandwidth) @ weights / drawn
    with np.errstate(invalid="ignore"):
        within = (between_clips(x, x) + between_clips(y, y)) / pairs
        other_pairs = between_clips(x, y) / pairs
    # Of the n² pairs across the sets, n are a clip with its own output.
    return 100 * (within - 2 * (other_pairs * (len(x) - 1) + own_pair) / len(x))


def median_distance(points: np.ndarray) -> float:
    """The median distance between distinct rows: the lower middle value of an even count."""
    x, _ = _checked(points, points)
    rank = (len(x) * (len(x) - 1) // 2 - 1) // 2
    # Floats that are not negative sort as their bits do, so two histograms of 16 bits each find the value.
    high, rank = _select((bits >> 16 for bits in _distance_bits(x)), rank)
    low, _ = _select((bits[bits >> 16 == high] & 0xFFFF for bits in _distance_bits(x)), rank)
    return float(np.uint32(high << 16 | low).view(np.float32))


def _distance_bits(x: np.ndarray) -> Iterator[np.ndarray]:
    index = np.arange(len(x))
    for rows, squared in _squared_distances(x, x):
        yield np.sqrt(squared[index[rows, None] < index]).astype(np.float32).view(np.uint32)


def _select(blocks: Iterator[np.ndarray], rank: int) -> tuple[int, int]:
    """The 16-bit value at a rank, and that rank among its equals."""
    histogram = np.zeros(2**16, np.int64)
    for block in blocks:
        histogram += np.bincount(block, minlength=2**16)
    value = int(np.searchsorted(histogram.cumsum(), rank, side="right"))
    return value, rank - int(histogram[:value].sum())


def _squared_distances(a: np.ndarray, b: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    a_norms, b_norms = np.sum(a * a, axis=1), np.sum(b * b, axis=1)
    step = max(1, _CELLS_AT_ONCE // len(b))
    for first in range(0, len(a), step):
        rows = slice(first, first + step)
        yield rows, np.abs(a_norms[rows, None] + b_norms - 2 * a[rows] @ b.T)


def _kernel(squared_distance: np.ndarray, bandwidth: float) -> np.ndarray:
    return np.exp(squared_distance / -(2 * bandwidth**2 + 1e-8))


def _checked(reference: np.ndarray, evaluated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.asarray(reference, np.float64), np.asarray(evaluated, np.float64)
    if x.ndim != 2 or y.ndim != 2 or x.shape[1] != y.shape[1] or min(len(x), len(y)) < 2:
        raise UsageError(f"KAD needs two (clips, dimensions) arrays of two clips or more, got {x.shape} and {y.shape}.")
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise UsageError("KAD needs finite embeddings.")
    # Centred, since distances from dot products lose precision far from the origin.
    centre = x.mean(axis=0)
    return x - centre, y - centre
