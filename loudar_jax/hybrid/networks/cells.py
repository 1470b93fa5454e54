"""Layers over a grid of time and frequency, written as shifted slices and matmuls, which every platform runs well."""

from functools import reduce

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from loudar_jax.backend.cpu import pin
from loudar_jax.backend.operations import project
from loudar_jax.models.dit import Linear

WIDE = 64  # with fewer features, copying and narrowing the input costs more than the product

Cells = Float[Array, "frames cells features"]


def dense(x: Cells, features: int, name: str, precision: str = "float32", starts_at_zero: bool = False) -> Cells:
    flat = Linear(features, precision, False, starts_at_zero, name=name)(x.reshape(-1, x.shape[-1]))
    return flat.reshape(*x.shape[:-1], features)


def as_cells(planes: list[Array], patch: int) -> Cells:
    """Stack planes of (frames, bins) into cells, each holding `patch` bins of every plane."""
    return jnp.concatenate([plane.reshape(len(plane), -1, patch) for plane in planes], axis=2)


def fold(x: Cells) -> Cells:
    """Halve both axes, into four times the features."""
    frames, cells, _ = x.shape
    return x.reshape(frames // 2, 2, cells // 2, -1).swapaxes(1, 2).reshape(frames // 2, cells // 2, -1)


def unfold(x: Cells) -> Cells:
    frames, cells, _ = x.shape
    return x.reshape(frames, cells, 2, -1).swapaxes(1, 2).reshape(2 * frames, 2 * cells, -1)


def neighbours(x: Array, axis: int, reach: int = 1) -> list[Array]:
    """Three copies of `x` along an axis: delayed by `reach`, unshifted, and advanced by `reach`. Zeros come in."""
    padded = jnp.pad(x, [(reach, reach) if each == axis else (0, 0) for each in range(x.ndim)])
    return [jax.lax.slice_in_dim(padded, k * reach, k * reach + x.shape[axis], axis=axis) for k in range(3)]


class Taps(nn.Module):
    """A convolution with three taps along one axis."""

    axis: int
    precision: str
    starts_at_zero: bool = False

    @nn.compact
    def __call__(self, x: Cells) -> Cells:
        features = x.shape[-1]
        init = (
            nn.initializers.zeros
            if self.starts_at_zero
            else nn.initializers.variance_scaling(4 / 3, "fan_in", "uniform")
        )
        kernel = self.param("kernel", init, (3 * features, features))
        if features >= WIDE:
            gathered = jnp.concatenate(neighbours(x, self.axis), axis=2)
            return project(gathered.reshape(-1, 3 * features), kernel, self.precision).reshape(x.shape)
        products = [project(x.reshape(-1, features), tap).reshape(x.shape) for tap in jnp.split(kernel, 3)]
        return reduce(jnp.add, (neighbours(product, self.axis)[k] for k, product in enumerate(products)))


class Mix(nn.Module):
    """A residual convolution along time, then frequency. If `steered`, the clip's mean gates its features."""

    precision: str
    steered: bool = False

    @nn.compact
    def __call__(self, x: Cells) -> Cells:
        features, x = x.shape[-1], pin(x)
        h = Taps(0, self.precision, name="time")(x)
        h = nn.relu(h + self.param("bias", nn.initializers.zeros, (1, 1, features)))
        if self.steered:
            h *= 2 * nn.sigmoid(dense(h.mean(axis=0, keepdims=True), features, "steer"))
        return x + Taps(1, self.precision, starts_at_zero=True, name="frequency")(h)


class Across(nn.Module):
    """A residual gated layer over all the cells of a frame at once."""

    hidden: int
    precision: str

    @nn.compact
    def __call__(self, x: Cells) -> Cells:
        x = pin(x)
        rows = nn.RMSNorm(name="norm")(x.reshape(len(x), -1))
        value, gate = jnp.split(Linear(2 * self.hidden, self.precision, name="expand")(rows), 2, axis=1)
        contract = Linear(rows.shape[1], self.precision, starts_at_zero=True, name="contract")
        return x + contract(3 * value * nn.silu(gate)).reshape(x.shape)
