"""What restoring needs from a prior, and the paper's three: blind EM and its two supervised baselines."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.tree_util import Partial

from loudar_jax.codecs.codec import Codec
from loudar_jax.sampling.loop import Fit, sample
from loudar_jax.sampling.scheme import Scheme


class Repaired(NamedTuple):
    """A segment as decoding gets it, beside the change of the latent. The waveforms are (samples, channels)."""

    audio: Array  # after the waveform repairs
    peak_fill: Array  # what the repair of its peaks added
    z_y: Array


class Restorer(Protocol):
    """A way to estimate the clean latent. It is a pytree, so that its weights pass through `jit` as arguments."""

    @property
    def scheme(self) -> Scheme | None:
        """None if no EM runs."""

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit: ...

    def decode(self, codec: Codec, segment: Repaired, change: Array, key: Array) -> Array: ...


class ByCodec:
    """A base for the restorers that leave decoding to the codec."""

    def decode(self, codec: Codec, segment: Repaired, change: Array, key: Array) -> Array:
        return codec.decode_segment(segment.audio, segment.z_y, change, key)


def without_em(z0: Array) -> Fit:
    return Fit(z0, None, jnp.zeros_like(z0), None)


@struct.dataclass
class Blind(ByCodec):
    denoise: Partial
    scheme: Scheme

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit:
        scheme = self.scheme if operator_params is None else self.scheme.replace(operator_params=operator_params)
        if valid is not None:
            scheme = scheme.replace(valid=jnp.asarray(valid) * jnp.asarray(1 if scheme.valid is None else scheme.valid))
        return scheme.restore(key, z_y, self.denoise)


@struct.dataclass
class Regressor(ByCodec):
    regress: Partial  # z_y ↦ z0

    scheme = None

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit:
        return without_em(self.regress(z_y))


@struct.dataclass
class Conditional(ByCodec):
    denoise_given: Partial  # (z, σ, condition) ↦ ẑ0
    schedule: Scheme

    scheme = None

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit:
        frames, channels = z_y.shape
        denoise = Partial(self.denoise_given, condition=z_y)
        return without_em(sample(self.schedule, key, (frames, channels), denoise))
