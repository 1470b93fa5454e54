"""M2L's convolutions, which are nine tenths of its work, in forms that need fewer multiplications."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from loudar_jax.numerics import resolve_precision

FeatureMap = Float[Array, "time frequency channels"]
Kernel = Float[Array, "rows columns channels features"]


def convolve(x: FeatureMap, kernel: Kernel, stride: tuple[int, int], precision: str) -> FeatureMap:
    """Zero-padded by half the kernel on every side, as PyTorch pads."""
    return _direct(x, kernel, stride, [(size // 2, size // 2) for size in kernel.shape[:2]], precision)


def convolve_upsampled(x: FeatureMap, kernel: Kernel, factors: tuple[int, int], precision: str) -> FeatureMap:
    """`convolve` after repeating each cell by `factors`, without making the repeats.

    A kernel one tap longer than the factor covers only two cells of `x`. Summing the taps that fall on the same cell
    gives a two-tap kernel for each output phase, at 4/9 or 2/5 of the work.
    """
    by_time, by_frequency = (_tap_sums(factor) for factor in factors)
    phased = jnp.einsum("pai,qbj,ijcf->abcpqf", by_time, by_frequency, kernel, precision="highest")
    padding = [(size - 1, size - 1) for size in phased.shape[:2]]
    y = _direct(x, phased.reshape(*phased.shape[:3], -1), (1, 1), padding, precision)
    y = y.reshape(*y.shape[:2], *factors, -1).transpose(0, 2, 1, 3, 4)
    y = y.reshape(y.shape[0] * factors[0], y.shape[2] * factors[1], -1)
    top, left = factors[0] // 2, factors[1] // 2
    return y[top : top + x.shape[0] * factors[0], left : left + x.shape[1] * factors[1]]


def _tap_sums(factor: int) -> Float[np.ndarray, "phase cell tap"]:
    if factor == 1:
        return np.ones((1, 1, 1), np.float32)
    on_second_cell = np.add.outer(np.arange(factor), np.arange(factor + 1)) >= factor
    return np.stack([~on_second_cell, on_second_cell], axis=1).astype(np.float32)


def _direct(
    x: FeatureMap, kernel: Kernel, stride: tuple[int, int], padding: list[tuple[int, int]], precision: str
) -> FeatureMap:
    layout = ("NHWC", "HWIO", "NHWC")
    # The default precision rounds the operands on a TPU or GPU and sums in float32.
    exactness = "highest" if resolve_precision(precision) == "float32" else "default"
    return jax.lax.conv_general_dilated(x[None], kernel, stride, padding, None, None, layout, precision=exactness)[0]
