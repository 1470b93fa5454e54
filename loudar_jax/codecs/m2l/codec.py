"""M2L as a codec: its STFT front end, its three networks, and the length and scale rules of each family of weights."""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.m2l.networks import SIGMA_MAX, Decoder, Encoder, Spectrum, UNet
from loudar_jax.codecs.m2l.sizes import Sizes
from loudar_jax.codecs.stft import hann, overlap_add, spectra
from loudar_jax.errors import UsageError

OVERLAP = 4  # A window spans this many hops.
EXPONENT = 0.65
GAIN = 0.34


class Rules(NamedTuple):
    scale: float  # brings the latents to about unit variance
    crops: bool = False  # drops the samples after the last whole frame, where others give them a frame
    clamps: bool = False


RULES = {
    "m2l": Rules(15.0),
    "lin-cae": Rules(33.0),
    "lin-cae-2": Rules(40.0),
    "music2latent": Rules(1 / 0.06, crops=True, clamps=True),
}


class M2LCodec(Codec):
    params: dict[str, Any] = struct.field(repr=False)
    name: str = struct.field(pytree_node=False, default="m2l")
    sizes: Sizes = struct.field(pytree_node=False, default=Sizes())
    precision: str = struct.field(pytree_node=False, default="float32")

    is_cheap: ClassVar[bool] = False
    slack: ClassVar[int] = 511  # the paper's clips have 256 such samples

    @property
    def channels(self) -> int:
        return self.sizes.latent_channels

    @property
    def hop(self) -> int:
        return self.sizes.stft_hop * self.sizes.spectra_per_frame

    def with_precision(self, precision: str) -> Self:
        return self.replace(precision=precision)

    def samples_for(self, frames: int) -> int:
        return frames * self.hop + (OVERLAP - 1) * self.sizes.stft_hop

    def encode(self, mono: ArrayLike, /) -> Array:
        """(samples,) to (frames, 64). A clip too short for one frame is padded with silence."""
        mono = jnp.asarray(mono, jnp.float32)
        if mono.ndim != 1:
            raise UsageError(f"encode: expected one channel, (samples,), got {mono.shape}. Use jax.vmap for more.")
        least = OVERLAP * self.sizes.stft_hop
        if RULES[self.name].crops:
            least = self.samples_for(1)
            mono = mono[: self.samples_for(max((len(mono) - self.samples_for(0)) // self.hop, 1))]
        return _encode(self, _fit(mono, max(len(mono), least)))

    def decode(self, z: Array, key: Array, reference: ArrayLike | None = None) -> Array:
        """(frames, 64) to `samples_for(frames)` samples, or cut or padded to the length of `reference`."""
        if jnp.ndim(z) != 2 or z.shape[1] != self.channels or not len(z):
            raise UsageError(f"decode: expected (frames, {self.channels}), got {jnp.shape(z)}. Use jax.vmap for more.")
        noise = jax.random.normal(key, (len(z) * self.sizes.spectra_per_frame, self.sizes.bins, 2))
        mono = decode_from_noise(self, z, noise)
        return mono if reference is None else _fit(mono, jnp.shape(reference)[0])


# Compiled here, since a call outside `jit` would otherwise compile hundreds of operations one by one.
@jax.jit
def _encode(codec: M2LCodec, mono: Array) -> Array:
    spectrum = analyse(mono, codec.sizes.stft_hop)
    code = Encoder(codec.sizes, codec.precision).apply({"params": codec.params["encoder"]}, spectrum)
    return jnp.asarray(code) * RULES[codec.name].scale


@jax.jit
def decode_from_noise(codec: M2LCodec, z: Array, noise: Array) -> Array:
    """Decode `z` in one consistency step from `noise`, which is standard normal, (spectra, bins, 2)."""
    rules = RULES[codec.name]
    pyramid = Decoder(codec.sizes, codec.precision).apply({"params": codec.params["decoder"]}, z / rules.scale)
    spectrum = UNet(codec.sizes, codec.precision).apply({"params": codec.params["unet"]}, SIGMA_MAX * noise, pyramid)
    mono = synthesise(jnp.asarray(spectrum))
    return jnp.clip(mono, -1, 1) if rules.clamps else mono


@functools.cache
def parameter_shapes(sizes: Sizes) -> dict[str, Any]:
    def init(key: Array) -> dict[str, Any]:
        spectrum = jnp.zeros((sizes.spectra_per_frame, sizes.bins, 2))
        code, encoder = Encoder(sizes).init_with_output(key, spectrum)
        pyramid, decoder = Decoder(sizes).init_with_output(key, code)
        unet = UNet(sizes).init(key, spectrum, pyramid)
        return {"encoder": encoder["params"], "decoder": decoder["params"], "unet": unet["params"]}

    return jax.eval_shape(lambda: init(jax.random.key(0)))


def _fit(mono: Array, samples: int) -> Array:
    return mono[:samples] if len(mono) >= samples else jnp.pad(mono, (0, samples - len(mono)))


def analyse(mono: Float[Array, " samples"], hop: int) -> Spectrum:
    """An uncentred STFT with compressed magnitudes, as real and imaginary parts, without the Nyquist bin."""
    bins = spectra(mono, OVERLAP * hop, hop)[:, :-1]
    return GAIN * _raise_magnitude(jnp.stack([bins.real, bins.imag], axis=-1), EXPONENT)


def synthesise(spectrum: Spectrum) -> Float[Array, " samples"]:
    """Weighted overlap-add. The first and last three hops lack neighbours, and so fade."""
    hop = spectrum.shape[1] // 2
    parts = _raise_magnitude(spectrum / GAIN, 1 / EXPONENT)
    frames, window = jnp.fft.irfft(parts[..., 0] + 1j * parts[..., 1], n=OVERLAP * hop), hann(OVERLAP * hop)
    return overlap_add(frames * (window / np.tile(np.sum(window.reshape(OVERLAP, hop) ** 2, axis=0), OVERLAP)), hop)


def _raise_magnitude(parts: Spectrum, exponent: float) -> Spectrum:
    # Scaling keeps the phase without taking an angle; the floor keeps the gradient finite in digital silence.
    power = jnp.maximum(jnp.sum(parts**2, axis=-1, keepdims=True), 1e-24)
    return parts * power ** ((exponent - 1) / 2)
