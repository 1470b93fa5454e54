"""A hybrid's supervised network: a U-Net on the mel latent, then a filter on each STFT bin."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from loudar_jax.codecs import mel
from loudar_jax.effect_kinds import EFFECT_KINDS
from loudar_jax.hybrid.networks.bin_filter import BinFilter
from loudar_jax.hybrid.networks.unet import UNet

_codec = mel.MelCodec()
UNET, BIN_FILTER = "judge", "finisher"  # the names that their weights are stored under


class TwoStage(nn.Module):
    """The U-Net, which gives a change of the latent, and the bin filter. The sizes are of the U-Net's transformer."""

    channels: int = mel.BANDS
    width: int = 128
    depth: int = 4
    heads: int = 2
    precision: str = "float32"
    remat: bool = False
    selective: bool = False  # whether it can be told which kinds of effect to keep

    edge_layers: ClassVar = UNet.edge_layers
    is_spectral: ClassVar = True

    def setup(self) -> None:
        sizes = self.channels, self.width, self.depth, self.heads
        self.unet = UNet(*sizes, self.precision, self.remat, convolutions=(1, 3, 3), harmonic=True, name=UNET)
        self.bin_filter = BinFilter(self.width * 3 // 8, self.precision, name=BIN_FILTER)

    @nn.nowrap
    def blank_inputs(self) -> tuple[Array, ...]:
        audio, z = jnp.zeros(_codec.samples_for(8)), jnp.zeros((8, mel.BANDS))
        return audio, audio, z, z

    def change(self, z_y: Array, blind: Array, kept: Array | None = None) -> Array:
        kept = jnp.zeros(len(EFFECT_KINDS)) if kept is None else kept
        return self.unet(z_y, 0.0, blind, kept if self.selective else None)

    def write(self, audio: Array, peak_fill: Array, z_y: Array, change: Array) -> Array:
        """Apply `change` to the repaired audio, (samples, channels). `peak_fill` is what declipping added to it."""
        declipped = mel.spectra_of(peak_fill)
        return _codec.filter(audio, change, lambda spectra: spectra + self.bin_filter(spectra, declipped, z_y, change))

    def __call__(self, audio: Array, peak_fill: Array, z_y: Array, blind: Array) -> tuple[Array, Array]:
        change = self.change(z_y, blind)
        return change, self.write(audio, peak_fill, z_y, change)
