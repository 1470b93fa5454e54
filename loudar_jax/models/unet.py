"""A small U-Net over time and mel bands. Convolving along frequency lets it serve pitches that it never heard."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from loudar_jax.codecs.mel import LOG_SCALE
from loudar_jax.models.dit import Block, Linear

PATCH = 4  # bands to a cell at the finest level
TAIL_FRAMES = (3, 12, 48)

Cells = Float[Array, "frames cells features"]


def _cues(z: Float[Array, "frames bands"]) -> Float[Array, "frames bands cues"]:
    """The latent, beside what a reverb tail or a fixed EQ would be measured against. These take long to learn."""
    power = jnp.exp(LOG_SCALE * z)
    lag = np.arange(len(z))[:, None] - np.arange(len(z))[None]
    weights = np.stack([np.where(lag > 0, np.exp(-np.abs(lag) / n), 0) + 1e-3 * (lag == 0) for n in TAIL_FRAMES])
    weights = (weights / weights.sum(axis=2, keepdims=True)).astype(np.float32)
    tails = jnp.log(jnp.einsum("kts,sm->ktm", weights, power)) / LOG_SCALE
    loud = jnp.log(power.mean(axis=0, keepdims=True)) / LOG_SCALE
    fixed = [jnp.broadcast_to(cue, z.shape) for cue in (loud, z.min(axis=0, keepdims=True) + 1)]
    return jnp.stack([z, 3 * (z - jnp.concatenate([z[:1], z[:-1]])), *(2 * (tail - z) for tail in tails), *fixed], -1)


def _dense(x: Cells, features: int, name: str, starts_at_zero: bool = False) -> Cells:
    flat = Linear(features, "float32", True, starts_at_zero, name=name)(x.reshape(-1, x.shape[-1]))
    return flat.reshape(*x.shape[:-1], features)


def _fold(x: Cells) -> Cells:
    """Halve both axes, into four times the features."""
    frames, cells, _ = x.shape
    return x.reshape(frames // 2, 2, cells // 2, -1).swapaxes(1, 2).reshape(frames // 2, cells // 2, -1)


def _unfold(x: Cells) -> Cells:
    frames, cells, _ = x.shape
    return x.reshape(frames, cells, 2, -1).swapaxes(1, 2).reshape(2 * frames, 2 * cells, -1)


class Convolution(nn.Module):
    """A residual 3 × 3 convolution, gated, then mixed."""

    @nn.compact
    def __call__(self, x: Cells) -> Cells:
        features = x.shape[-1]
        # Stored as a matrix, which is the shape that Muon takes.
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (9 * features, features))
        h = jax.lax.conv_general_dilated(
            x[None],
            kernel.reshape(3, 3, features, features),
            (1, 1),
            "SAME",
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
            precision=jax.lax.Precision.HIGHEST,
        )[0]
        h += self.param("bias", nn.initializers.zeros, (features,))[None, None]
        return x + _dense(nn.relu(h), features, "mix")


class UNet(nn.Module):
    """Takes the DiT's arguments. `width`, `depth` and `heads` size the transformer at its bottom."""

    channels: int = 128
    width: int = 192
    depth: int = 2
    heads: int = 3
    precision: str = "float32"
    remat: bool = False

    @nn.compact
    def __call__(
        self, z: Float[Array, "frames channels"], t: Float[Array, ""] | float, condition: None = None
    ) -> Float[Array, "frames channels"]:
        frames = len(z)
        z = jnp.pad(z, ((0, -frames % 4), (0, 0)), mode="edge")
        sizes = self.width // 6, self.width // 3, self.width // 2

        h = _dense(_cues(z).reshape(len(z), self.channels // PATCH, -1), sizes[0], "project_in")
        h += self.param("band_embedding", nn.initializers.normal(0.1), (1, *h.shape[1:]))
        skips = []
        for level, size in enumerate(sizes):
            if level:
                h = _dense(_fold(h), size, f"block_down_{level}")
            for index in range(2 if level else 1):
                h = Convolution(name=f"block_encode_{level}_{index}")(h)
            skips.append(h)

        tokens = Linear(self.width, self.precision, name="block_gather")(h.reshape(len(h), -1))
        for index in range(self.depth):
            tokens = (nn.remat(Block) if self.remat else Block)(self.heads, self.precision, name=f"block_{index}")(
                tokens
            )
        tokens = nn.RMSNorm(name="norm")(tokens)
        h += Linear(h[0].size, self.precision, name="block_scatter")(tokens).reshape(h.shape)

        for level in reversed(range(len(sizes))):
            if level < len(sizes) - 1:
                h = skips[level] + _unfold(_dense(h, 4 * sizes[level], f"block_up_{level}"))
            for index in range(2 if level == 2 else 1):
                h = Convolution(name=f"block_decode_{level}_{index}")(h)
        return _dense(h, PATCH, "project_out", starts_at_zero=True).reshape(z.shape)[:frames]
