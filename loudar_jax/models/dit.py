"""Stable Audio Open's diffusion transformer, without text conditioning. It maps one example; `vmap` it."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from loudar_jax.backend.cpu import pin
from loudar_jax.backend.operations import attend, project

TIME_FREQUENCIES = 128

_uniform_by_fan_in = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


class Linear(nn.Module):
    features: int
    precision: str
    bias: bool = False
    starts_at_zero: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "tokens inputs"]) -> Float[Array, "tokens features"]:
        init = nn.initializers.zeros if self.starts_at_zero else _uniform_by_fan_in
        y = project(x, self.param("kernel", init, (x.shape[1], self.features)), self.precision)
        return y + self.param("bias", nn.initializers.zeros, (self.features,))[None] if self.bias else y


def rotate(x: Float[Array, "heads tokens depth"]) -> Float[Array, "heads tokens depth"]:
    """Rotary positions on the leading dimensions; dimension j pairs with j + half."""
    _, tokens, depth = x.shape
    half = min(max(depth // 2, 32), depth) // 2
    angle = np.arange(tokens)[None, :, None] * 10_000.0 ** (-np.arange(half) / half)
    cos, sin = np.cos(angle).astype(np.float32), np.sin(angle).astype(np.float32)
    a, b, rest = x[..., :half], x[..., half : 2 * half], x[..., 2 * half :]
    return jnp.concatenate([a * cos - b * sin, b * cos + a * sin, rest], axis=-1)


class Block(nn.Module):
    heads: int
    precision: str

    @nn.compact
    def __call__(self, h: Float[Array, "tokens width"]) -> Float[Array, "tokens width"]:
        tokens, width = h.shape
        h = pin(h)

        qkv = Linear(3 * width, self.precision, name="qkv")(_norm("attention_norm")(h))
        q, k, v = qkv.reshape(tokens, 3, self.heads, -1).transpose(1, 2, 0, 3)
        attended = attend(rotate(q) * q.shape[-1] ** -0.5, rotate(k), v, self.precision)
        attended = attended.transpose(1, 0, 2).reshape(tokens, width)
        h += Linear(width, self.precision, starts_at_zero=True, name="attention_out")(attended)

        h = pin(h)
        expanded = Linear(8 * width, self.precision, bias=True, name="expand")(_norm("feedforward_norm")(h))
        value, gate = jnp.split(expanded, 2, axis=1)
        return h + Linear(width, self.precision, bias=True, starts_at_zero=True, name="contract")(value * nn.silu(gate))


def _norm(name: str) -> nn.LayerNorm:
    return nn.LayerNorm(epsilon=1e-5, use_bias=False, use_fast_variance=False, name=name)


class DiT(nn.Module):
    """The network F, as a Linen module. The defaults are the paper's: 67,667,072 parameters."""

    channels: int = 64
    width: int = 512
    depth: int = 16
    heads: int = 16
    precision: str = "float32"
    remat: bool = False

    edge_layers: ClassVar = ("time_in", "time_out", "preprocess", "project_in", "project_out", "postprocess")

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "frames channels"],
        t: Float[Array, ""] | float,
        condition: Float[Array, "frames channels"] | None = None,
    ) -> Float[Array, "frames channels"]:
        angle = 2 * jnp.pi * t * self.param("time_frequencies", nn.initializers.normal(1.0), (TIME_FREQUENCIES,))
        time = jnp.concatenate([jnp.cos(angle), jnp.sin(angle)])[None]
        time = nn.silu(Linear(self.width, "float32", bias=True, name="time_in")(time))
        time = Linear(self.width, "float32", bias=True, name="time_out")(time)

        if condition is not None:
            x = jnp.concatenate([x, condition], axis=1)
        x += Linear(x.shape[1], "float32", starts_at_zero=True, name="preprocess")(x)
        h = jnp.concatenate([time, Linear(self.width, "float32", name="project_in")(x)])

        block = nn.remat(Block) if self.remat else Block
        for index in range(self.depth):
            h = block(self.heads, self.precision, name=f"block_{index}")(h)

        y = Linear(self.channels, "float32", name="project_out")(h[1:])
        return y + Linear(self.channels, "float32", starts_at_zero=True, name="postprocess")(y)
