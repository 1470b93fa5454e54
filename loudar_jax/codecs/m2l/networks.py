"""M2L's encoder, its decoder of features, and the consistency U-Net that those features guide."""

import math
from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from loudar_jax.codecs.m2l.layers import Block, Conv, FeatureMap, GroupNorm, Linear, window_for
from loudar_jax.codecs.m2l.sizes import Sizes

SIGMA_MIN, SIGMA_MAX, SIGMA_DATA = 0.002, 80.0, 0.5

Spectrum = Float[Array, "time frequency 2"]
Code = Float[Array, "frames channels"]


class _Network(nn.Module):
    sizes: Sizes
    precision: str = "float32"

    @nn.nowrap
    def bottleneck(self, rows: Array) -> FeatureMap:
        """Blocks along time alone, on a map with a single bin."""
        width = self.sizes.bottleneck_width
        h = Linear(width, self.precision, name="bottleneck_in")(rows)[:, None]
        for i in range(self.sizes.bottleneck_blocks):
            h = Block(width, self.precision, window=(3, 1), name=f"bottleneck_{i}")(h)
        return h

    @nn.nowrap
    def coarser(self, h: FeatureMap, level: int, width: int) -> FeatureMap:
        stride = self.sizes.strides[level]
        return Conv(width, self.precision, window_for(stride), down=stride, name=f"coarser_{level}")(h)

    @nn.nowrap
    def finer(self, h: FeatureMap, level: int) -> FeatureMap:
        width, stride = self.sizes.widths[level - 1], self.sizes.strides[level - 1]
        return Conv(width, self.precision, window_for(stride), up=stride, name=f"finer_{level}")(h)


class Encoder(_Network):
    """A spectrum to codes between −1 and 1."""

    @nn.compact
    def __call__(self, spectrum: Spectrum) -> Code:
        sizes = self.sizes
        h = Conv(sizes.widths[0], self.precision, name="stem")(spectrum)
        h *= self.param("bin_gains", nn.initializers.ones, (sizes.bins,))[None, :, None]
        for level, width in enumerate(sizes.widths):
            for i in range(sizes.pyramid_blocks[level]):
                h = Block(width, self.precision, bool(sizes.pyramid_attention[level]), name=f"down_{level}_{i}")(h)
            h = GroupNorm(name=f"norm_{level}")(h)
            if level < len(sizes.strides):
                h = self.coarser(h, level, width)
        h = self.bottleneck(h.transpose(0, 2, 1).reshape(len(h), -1))  # Flattened channel by channel.
        h = nn.silu(GroupNorm(name="norm_out")(h))
        return jnp.tanh(Linear(sizes.latent_channels, self.precision, name="out")(h[:, 0]))


class Decoder(_Network):
    """Codes to a pyramid of feature maps, finest first."""

    @nn.compact
    def __call__(self, code: Code) -> list[FeatureMap]:
        sizes = self.sizes
        h = Linear(sizes.coarsest_bins * sizes.widths[-1], self.precision, name="bottleneck_out")(self.bottleneck(code))
        h = h.reshape(len(code), sizes.coarsest_bins, -1)  # Unflattened bin by bin, unlike the encoder.
        pyramid: list[FeatureMap] = []
        for level, width in reversed(list(enumerate(sizes.widths))):
            for i in range(sizes.pyramid_blocks[level]):
                h = Block(width, self.precision, bool(sizes.pyramid_attention[level]), name=f"up_{level}_{i}")(h)
            pyramid.insert(0, h)
            if level > 0:
                h = self.finer(h, level)
        return pyramid


class UNet(_Network):
    """A spectrum with noise of level `sigma` to a clean one, in a single step."""

    @nn.compact
    def __call__(self, noisy: Spectrum, pyramid: Sequence[FeatureMap], sigma: float | Array = SIGMA_MAX) -> Spectrum:
        sizes = self.sizes
        frequencies = 1e-4 ** np.linspace(0, 1, sizes.embedding_width // 2, dtype=np.float32)
        angles = jnp.log(sigma) / 4 * frequencies
        features = jnp.concatenate([jnp.sin(angles), jnp.cos(angles)])
        embedding = self.perceptron(features, "embedding")
        spread = jnp.hypot(sigma, SIGMA_DATA)

        def block(inputs: list[FeatureMap], level: int, name: str) -> FeatureMap:
            h = self.merge(inputs, pyramid[level], f"{name}_features")
            return Block(h.shape[-1], self.precision, bool(sizes.unet_attention[level]), name=name)(h, embedding)

        h = Conv(sizes.widths[0], self.precision, name="stem")(noisy / spread) * self.bin_gains(features, "gains_in")
        skips = []
        for level, blocks in enumerate(sizes.unet_blocks):
            for i in range(blocks):
                h = block([h], level, f"down_{level}_{i}")
                skips.append(h)
            if level < len(sizes.strides):
                h = self.coarser(h, level, sizes.widths[level + 1])
        for level, blocks in reversed(list(enumerate(sizes.unet_blocks))):
            for i in range(blocks):
                h = block([h, skips.pop()], level, f"up_{level}_{i}")
            if level > 0:
                h = self.finer(h, level)
        h = nn.silu(GroupNorm(name="norm_out")(self.merge([h], pyramid[0], "out_features")))
        h = Conv(2, self.precision, name="out")(h * self.bin_gains(features, "gains_out"))

        # These weights make the network the identity at SIGMA_MIN, as a consistency model must be.
        excess = sigma - SIGMA_MIN
        return SIGMA_DATA**2 / (excess**2 + SIGMA_DATA**2) * noisy + SIGMA_DATA * excess / spread * h

    @nn.nowrap
    def merge(self, inputs: list[FeatureMap], features: FeatureMap, name: str) -> FeatureMap:
        projected = Linear(features.shape[-1], self.precision, name=name)(features)
        return sum(inputs, projected) * (1 / math.sqrt(len(inputs) + 1))

    @nn.nowrap
    def perceptron(self, features: Array, name: str) -> Array:
        for i in range(2):
            features = nn.silu(Linear(self.sizes.embedding_width, self.precision, name=f"{name}_{i}")(features))
        return features

    @nn.nowrap
    def bin_gains(self, features: Array, name: str) -> Float[Array, "1 frequency 1"]:
        gains = 1 + Linear(self.sizes.bins, self.precision, name=f"{name}_2")(self.perceptron(features, name))
        return gains[None, :, None]
