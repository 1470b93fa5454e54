"""The layers that M2L's three networks share. Feature maps are (time, frequency, channels), for one example."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from loudar_jax.backend.operations import attend, einsum
from loudar_jax.codecs.m2l.convolution import FeatureMap, convolve, convolve_upsampled
from loudar_jax.codecs.m2l.sizes import norm_groups

HEADS = 4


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
