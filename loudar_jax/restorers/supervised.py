"""The paper's two supervised baselines, which fit no operator."""

from typing import Any

from flax import struct
from jax import Array
from jax.tree_util import Partial

from loudar_jax.restorers.restorer import ByCodec, Keywords, without_em
from loudar_jax.sampling.loop import Fit, sample_latent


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
