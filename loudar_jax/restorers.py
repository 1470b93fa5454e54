"""What restoring needs from a prior, and the paper's three: blind EM and its two supervised baselines."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.tree_util import Partial

from loudar_jax.codecs.codec import Codec
from loudar_jax.operators.operator import Operator
from loudar_jax.sampling.loop import Fit, restore_latent, sample_latent
from loudar_jax.sampling.scheme import make_scheme


class Repaired(NamedTuple):
    """A segment as decoding gets it, beside the change of the latent. The waveforms are (samples, channels)."""

    audio: Array  # after the waveform repairs
    peak_fill: Array  # what the repair of its peaks added
    z_y: Array


class Restorer(Protocol):
    """A way to estimate the clean latent. It is a pytree, so that its weights pass through `jit` as arguments."""

    @property
    def denoise(self) -> Partial | None:
        """The unconditional denoiser, if it has one."""

    @property
    def operator(self) -> Operator | None:
        """What EM fits; None if no EM runs."""

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit: ...

    def decode(self, codec: Codec, segment: Repaired, change: Array, key: Array) -> Array: ...


class ByCodec:
    """A base for the restorers that leave decoding to the codec."""

    def decode(self, codec: Codec, segment: Repaired, change: Array, key: Array) -> Array:
        return codec.decode_segment(segment.audio, segment.z_y, change, key)


def without_em(z0: Array) -> Fit:
    return Fit(z0, None, jax.numpy.zeros_like(z0), None)


_DATA = ("sigmas", "operator_params", "residual", "valid")


@jax.tree_util.register_pytree_node_class
class Keywords(dict[str, Any]):
    """The keywords of `restore_latent` as a pytree: arrays are leaves, and numbers and functions are static."""

    def tree_flatten(self) -> tuple[list[Any], Any]:
        data = {name: value for name, value in self.items() if name in _DATA or isinstance(value, Array | np.ndarray)}
        return [data], tuple((name, _Fixed(self[name])) for name in sorted(self.keys() - data.keys()))

    @classmethod
    def tree_unflatten(cls, fixed: Any, leaves: list[Mapping[str, Any]]) -> "Keywords":
        return cls({name: each.value for name, each in fixed}, **leaves[0])


class _Fixed:
    """A static value, compared by value if it is hashable and else by identity, as a user's dataclass needs."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = value
        except TypeError:
            self._key = "id", id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key


@struct.dataclass
class Blind(ByCodec):
    denoise: Partial
    sampler: Keywords

    @property
    def operator(self) -> Operator:
        return make_scheme(**self.sampler).operator

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit:
        sampler = dict(self.sampler)
        if operator_params is not None:
            sampler["operator_params"] = operator_params
        if valid is not None:
            sampler["valid"] = (
                valid if sampler.get("valid") is None else jnp.asarray(valid) * jnp.asarray(sampler["valid"])
            )
        return restore_latent(key, z_y, self.denoise, **sampler)


@struct.dataclass
class Regressor(ByCodec):
    regress: Partial  # z_y ↦ z0

    denoise = operator = None

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit:
        return without_em(self.regress(z_y))


@struct.dataclass
class Conditional(ByCodec):
    denoise_given: Partial  # (z, σ, condition) ↦ ẑ0
    sampler: Keywords

    denoise = operator = None

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit:
        frames, channels = z_y.shape
        denoise = Partial(self.denoise_given, condition=z_y)
        return without_em(sample_latent(key, (frames, channels), denoise, **self.sampler))
