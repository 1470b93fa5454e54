"""A small autoencoder over the mel spectrum, whose latent is shaped like M2L's. `loudar train` makes one."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.backend.operations import project
from loudar_jax.codecs import mel
from loudar_jax.codecs.codec import Codec, change_from
from loudar_jax.errors import UsageError

# Decoding through this much noise keeps near latents near in sound, and gives the weightier channels more variance.
LATENT_NOISE = 0.1
VARIANCE_WEIGHT = 0.02  # of the penalty that holds the latent at unit variance, as the noise schedule assumes
MEL_RANGE = -2.5, 4.0  # a mel latent lies well within this. A decoding that strays must not become a huge gain

_mel = mel.MelCodec()


class _Map(nn.Module):
    """A linear map of each frame, plus residual blocks that also see its neighbours."""

    features: int
    width: int
    depth: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        def dense(name: str, x: Array, features: int, scale: float = 1.0) -> Array:
            init = nn.initializers.variance_scaling(scale, "fan_in", "normal")
            kernel = self.param(f"{name}_kernel", init, (x.shape[1], features))
            return project(x, kernel) + self.param(f"{name}_bias", nn.initializers.zeros, (features,))[None]

        h = dense("in", x, self.width)
        for index in range(self.depth):
            padded = jnp.pad(h, ((1, 1), (0, 0)), "edge")
            hidden = dense(f"mix_{index}", jnp.concatenate([padded[:-2], h, padded[2:]], axis=1), self.width)
            h += dense(f"back_{index}", nn.silu(hidden), self.width, 0.0)
        return dense("skip", x, self.features, 0.25) + dense("out", h, self.features, 0.0)


class Autoencoder(nn.Module):
    """From `stride` mel frames to one of `latent` channels, and back."""

    channels: int = mel.BANDS
    width: int = 256
    depth: int = 2
    latent: int = 64
    stride: int = 3

    def __post_init__(self) -> None:
        if min(self.latent, self.stride) < 1:
            raise UsageError("network: an autoencoder expects a latent and a stride of at least 1.")
        super().__post_init__()

    def setup(self) -> None:
        self.encoder = _Map(self.latent, self.width, self.depth)
        self.decoder = _Map(self.stride * self.channels, self.width, self.depth)

    def encode(self, x: Array) -> Array:
        whole = jnp.pad(x, ((0, -len(x) % self.stride), (0, 0)), "edge")
        return self.encoder(whole.reshape(-1, self.stride * self.channels))

    def decode(self, z: Array) -> Array:
        return self.decoder(z).reshape(-1, self.channels)

    def __call__(self, x: Array, t: ArrayLike) -> Array:
        """The error of a round trip: the decoded input minus the input."""
        return self.decode(self.encode(x))[: len(x)] - x


def reconstruction_loss(network: nn.Module, params: Any, key: Array, x: Array, *_: Any) -> Array:
    z = jnp.asarray(network.apply({"params": params}, x, method="encode"))
    noisy = z + LATENT_NOISE * jax.random.normal(key, z.shape)
    decoded = jnp.asarray(network.apply({"params": params}, noisy, method="decode"))
    return jnp.abs(decoded[: len(x)] - x).mean() + VARIANCE_WEIGHT * jnp.log(jnp.mean(z**2)) ** 2


class LearnedCodec(Codec):
    """A trained `Autoencoder` as a codec. Like the mel codec, it decodes by filtering the recording."""

    params: Any = struct.field(repr=False)
    network: Autoencoder = struct.field(pytree_node=False)

    name: ClassVar[str] = "learned"
    keeps_phase: ClassVar[bool] = True
    margin: ClassVar[int] = 2

    @property
    def channels(self) -> int:
        return self.network.latent

    @property
    def hop(self) -> int:
        return self.network.stride * mel.HOP

    def samples_for(self, frames: int) -> int:
        return _mel.samples_for(frames * self.network.stride)

    def encode(self, audio: ArrayLike, min_level: ArrayLike = 0.0) -> Array:
        return self._run("encode", _mel.encode(audio, min_level))

    def decode(self, z: Array, key: Array, reference: ArrayLike | None = None) -> Array:
        if reference is None:
            return _mel.decode(self._run("decode", z), key)
        z_y = self.encode(reference)
        return self.decode_segment(jnp.asarray(reference), z_y, change_from(z_y, z), key)

    def encode_excerpt(self, mono: Array, level: float) -> Array:
        return self._run("encode", _mel.to_latent(_mel.band_power(mono) / level**2))[self.margin : -self.margin]

    def encode_segment(self, audio: Array, min_level: Array) -> Array:
        return self.encode(audio, min_level)

    def decode_segment(self, audio: Array, z_y: Array, change: Array, key: Array) -> Array:
        """Filter by the difference of two decodings, in which the codec's own error largely cancels."""
        before, after = (jnp.clip(self._run("decode", z), *MEL_RANGE) for z in (z_y, z_y + change))
        return _mel.filter(audio, (after - before)[: _mel_frames(audio)])

    def _run(self, method: str, x: Array) -> Array:
        return jnp.asarray(self.network.apply({"params": self.params}, x, method=method))


def _mel_frames(audio: ArrayLike) -> int:
    return -(-jnp.shape(audio)[0] // mel.HOP) + 1
