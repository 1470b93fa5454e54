"""M2L's convolutions, which are nine tenths of its work, in forms that need fewer multiplications."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from loudar_jax.backend import operations as numerics

FeatureMap = Float[Array, "time frequency channels"]
Kernel = Float[Array, "rows columns channels features"]

_POINTS = np.array([0, 1, -1, 1 / 2, -1 / 2, 2, -2])


def convolve(x: FeatureMap, kernel: Kernel, stride: tuple[int, int], precision: str) -> FeatureMap:
    """Zero-padded by half the kernel on every side, as PyTorch pads."""
    if kernel.shape[:2] == (3, 3) and stride == (1, 1):
        return numerics.convolve_3x3(x, kernel, precision, _winograd)
    return numerics.convolve(x, kernel, stride, [(size // 2, size // 2) for size in kernel.shape[:2]], precision)


@jax.jit
def _winograd(x: FeatureMap, kernel: Kernel) -> FeatureMap:
    """A 3×3 convolution by Winograd's F(6, 3) along time: 8 rows of products give 6 of output, in place of 18.

    It multiplies polynomials by their values at `_POINTS` and infinity, which costs about a digit of accuracy.
    """
    span = len(_POINTS) + 1
    rows, (time, bins, _) = span - 2, x.shape
    tiles = -(-time // rows)
    padded = jnp.pad(x, ((1, (tiles + 1) * rows - time - 1), (0, 0), (0, 0))).reshape(tiles + 1, rows, bins, -1)
    inputs = _combine(
        np.linalg.inv(_powers(span)).T, [padded[k // rows : k // rows + tiles, k % rows] for k in range(span)]
    )
    taps = _combine(_powers(3), list(kernel[:, None]))
    products = [numerics.convolve(*pair, (1, 1), [(0, 0), (1, 1)]) for pair in zip(inputs, taps, strict=True)]
    weights = _powers(rows).astype(np.float32)[:, None, :, None, None]
    y = reduce(jnp.add, (weight * product[:, None] for weight, product in zip(weights, products, strict=True)))
    return y.reshape(tiles * rows, bins, -1)[:time]


def _powers(count: int) -> Float[np.ndarray, "points count"]:
    return np.vstack([np.vander(_POINTS, count, increasing=True), np.eye(count)[-1]])


def _combine(matrix: np.ndarray, parts: list[Array]) -> list[Array]:
    """`matrix @ parts` as sums, which skip its many zeros and fuse into one pass."""
    return [
        reduce(jnp.add, (float(weight) * part for weight, part in zip(row, parts, strict=True) if abs(weight) > 1e-9))
        for row in matrix
    ]


def convolve_upsampled(x: FeatureMap, kernel: Kernel, factors: tuple[int, int], precision: str) -> FeatureMap:
    """`convolve` after repeating each cell by `factors`, without making the repeats.

    A kernel one tap longer than the factor covers only two cells of `x`. Summing the taps that fall on the same cell
    gives a two-tap kernel for each output phase, at 4/9 or 2/5 of the work.
    """
    by_time, by_frequency = (_tap_sums(factor) for factor in factors)
    phased = jnp.einsum("pai,qbj,ijcf->abcpqf", by_time, by_frequency, kernel, precision="highest")
    padding = [(size - 1, size - 1) for size in phased.shape[:2]]
    y = numerics.convolve(x, phased.reshape(*phased.shape[:3], -1), (1, 1), padding, precision)
    y = y.reshape(*y.shape[:2], *factors, -1).transpose(0, 2, 1, 3, 4)
    y = y.reshape(y.shape[0] * factors[0], y.shape[2] * factors[1], -1)
    top, left = factors[0] // 2, factors[1] // 2
    return y[top : top + x.shape[0] * factors[0], left : left + x.shape[1] * factors[1]]


def _tap_sums(factor: int) -> Float[np.ndarray, "phase cell tap"]:
    if factor == 1:
        return np.ones((1, 1, 1), np.float32)
    on_second_cell = np.add.outer(np.arange(factor), np.arange(factor + 1)) >= factor
    return np.stack([~on_second_cell, on_second_cell], axis=1).astype(np.float32)
