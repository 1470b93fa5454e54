"""A hybrid's supervised network: a U-Net on the mel latent, then a short complex filter on each STFT bin.

A gain for each mel band cannot take away what lies between two harmonics, nor turn a phase. The filter can.
"""

from functools import reduce
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.codecs import mel
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.hybrid.networks.cells import Mix, as_cells, dense, neighbours
from loudar_jax.hybrid.networks.unet import UNet

BINS = 192  # to 4.5 kHz. Above that, harmonics blur within a window, and the band gains do as well.
PATCH = 8

_codec = mel.MelCodec()
UNET, BIN_FILTER = "judge", "finisher"  # the names that their weights are stored under


def _unit(x: Array) -> Array:
    return x / jnp.sqrt(x.real**2 + x.imag**2 + 1e-12)


def _cues(spectra: Array, peak_fill: Array, z_y: Array, change: Array) -> list[Array]:
    """The filter's input features. They are averaged over the channels, so that all get the same filter."""

    def cross(a: Array, b: Array) -> Array:
        return (a * b.conj()).mean(axis=0)

    power = cross(spectra, spectra).real
    around = reduce(jnp.add, neighbours(reduce(jnp.add, neighbours(power, 1)), 1, 2)) / 9 + 1e-9 * power.max() + 1e-20
    # A steady partial turns by the same angle in every frame, and is in step with the bin beside it.
    turn = _unit(cross(spectra, neighbours(spectra, 1)[0]) / around)
    wobble = turn * neighbours(turn, 0)[2].conj()
    beside = _unit(cross(spectra, neighbours(spectra, 2)[0]) / around)
    declipped = cross(peak_fill, spectra) / (power + around / 4)
    parts = [part for pair in (wobble, beside) for part in (pair.real, pair.imag)]
    levels = [mel.per_bin(plane)[0, :, :BINS] for plane in (z_y + change, 2 * change)]
    return [0.5 * jnp.log(power / around + 0.01), *levels, *parts, jnp.tanh(2 * declipped.real)]


class BinFilter(nn.Module):
    width: int = 48
    precision: str = "float32"

    @nn.compact
    def __call__(self, spectra: Array, peak_fill: Array, z_y: Array, change: Array) -> Array:
        """What to add to `spectra`, (channels, frames, bins), before the band gains of `change` are applied.

        `peak_fill` holds the spectra of what declipping added, so that the network can take more or less of it.
        """
        bins, frames = spectra.shape[2], len(z_y)
        spectra, peak_fill = spectra[..., :BINS], peak_fill[..., :BINS]
        cues = as_cells(_cues(spectra, peak_fill, z_y, change), PATCH)
        h = 2 * dense(cues, self.width, "project_in")
        h += self.param("band_embedding", nn.initializers.normal(0.3), (1, *h.shape[1:]))
        for index in range(2):
            h = Mix(self.precision, steered=index == 0, name=f"block_{index}")(h)

        outputs = dense(h, 7 * PATCH, "project_out", starts_at_zero=True)
        weights = [part.reshape(1, frames, BINS) for part in jnp.split(nn.soft_sign(0.1 * outputs), 7, axis=2)]
        taps = [(weights[2 * k] + 1j * weights[2 * k + 1]) * x for k, x in enumerate(neighbours(spectra, 2))]
        # Nothing is added where nothing is to change, and the top of the range fades into the plain gains.
        busy = jnp.tanh(8 * jnp.sqrt(jnp.mean(change**2) + 1e-12))
        fade = np.minimum(np.arange(BINS, 0, -1, dtype=np.float32) / (2 * PATCH), 1)[None, None]
        added = (busy * sum(taps) + 2 * weights[6] * peak_fill) * fade
        return jnp.pad(added, ((0, 0), (0, 0), (0, bins - BINS)))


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
