"""The layers that M2L's three networks share. Feature maps are (time, frequency, channels), for one example.

Convolutions are nine tenths of the work, so they come in forms that need fewer multiplications.
"""

from functools import reduce

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from loudar_jax.backend import operations as numerics
from loudar_jax.backend.operations import attend, einsum
from loudar_jax.codecs.m2l.sizes import norm_groups

HEADS = 4

FeatureMap = Float[Array, "time frequency channels"]
Kernel = Float[Array, "rows columns channels features"]

_POINTS = np.array([0, 1, -1, 1 / 2, -1 / 2, 2, -2])


class Conv(nn.Module):
    """A zero-padded convolution that divides the axes by `down`, or follows their repetition by `up`."""

    features: int
    precision: str
    window: tuple[int, int] = (3, 3)
    down: tuple[int, int] = (1, 1)
    up: tuple[int, int] = (1, 1)

    @nn.compact
    def __call__(self, x: FeatureMap) -> FeatureMap:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (*self.window, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        if self.up == (1, 1):
            return convolve(x, kernel, self.down, self.precision) + bias[None, None]
        return convolve_upsampled(x, kernel, self.up, self.precision) + bias[None, None]


def window_for(stride: tuple[int, int]) -> tuple[int, int]:
    return (1 if stride[0] == 1 else stride[0] + 1, stride[1] + 1)


class Linear(nn.Module):
    features: int
    precision: str

    @nn.compact
    def __call__(self, x: Float[Array, "*axes channels"]) -> Float[Array, "*axes features"]:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        rows = einsum("nc,cf->nf", x.reshape(-1, x.shape[-1]), kernel, precision=self.precision) + bias[None]
        return rows.reshape(*x.shape[:-1], self.features)


class GroupNorm(nn.Module):
    """Group normalisation over the whole map, time included, so each frame depends on the whole segment."""

    @nn.compact
    def __call__(self, x: FeatureMap) -> FeatureMap:
        width = x.shape[-1]
        scale = self.param("scale", nn.initializers.ones, (width,))
        bias = self.param("bias", nn.initializers.zeros, (width,))

        def group_mean(per_channel: Array) -> Array:
            groups = per_channel.reshape(norm_groups(width), -1)
            return jnp.repeat(groups.mean(axis=1), groups.shape[1])

        mean = group_mean(x.mean(axis=(0, 1)))
        variance = group_mean(((x - mean[None, None]) ** 2).mean(axis=(0, 1)))
        gain = scale * jax.lax.rsqrt(variance + 1e-5)
        return x * gain[None, None] + (bias - mean * gain)[None, None]


class FrequencyAttention(nn.Module):
    """Self-attention among the bins of each instant."""

    precision: str

    @nn.compact
    def __call__(self, x: FeatureMap) -> FeatureMap:
        time, bins, width = x.shape
        qkv = Linear(3 * width, self.precision, name="qkv")(GroupNorm(name="norm")(x))
        q, k, v = qkv.reshape(time, bins, 3, HEADS, -1).transpose(2, 0, 3, 1, 4)
        mixed = attend(q * q.shape[-1] ** -0.5, k, v, self.precision)
        return x + Linear(width, self.precision, name="out")(mixed.transpose(0, 2, 1, 3).reshape(x.shape))


class Block(nn.Module):
    """A residual block of two convolutions, optionally told the noise level, and optionally followed by attention."""

    features: int
    precision: str
    attention: bool = False
    window: tuple[int, int] = (3, 3)

    @nn.compact
    def __call__(self, x: FeatureMap, embedding: Float[Array, " width"] | None = None) -> FeatureMap:
        h = Conv(self.features, self.precision, self.window, name="conv1")(nn.silu(GroupNorm(name="norm1")(x)))
        if embedding is not None:
            h += Linear(self.features, self.precision, name="embedding")(embedding)[None, None]
        h = Conv(self.features, self.precision, self.window, name="conv2")(nn.silu(GroupNorm(name="norm2")(h)))
        if x.shape[-1] != self.features:
            x = Linear(self.features, self.precision, name="shortcut")(x)
        return FrequencyAttention(self.precision, name="attention")(x + h) if self.attention else x + h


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
