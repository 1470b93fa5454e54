"""A diffusion prior alone: blind EM."""

from typing import Any

import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.tree_util import Partial

from loudar_jax.operators.operator import Operator
from loudar_jax.restorers.restorer import ByCodec, Keywords
from loudar_jax.sampling.loop import Fit, restore_latent
from loudar_jax.sampling.scheme import make_scheme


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
