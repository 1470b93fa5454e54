"""A supervised network, alone or advised by blind EM."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Protocol, cast

import jax.numpy as jnp
from flax import struct
from jax import Array

from loudar_jax.codecs.codec import Codec
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.hybrid.networks.two_stage import TwoStage
from loudar_jax.hybrid.restorers.paper import Blind, Repaired, Restorer, without_em
from loudar_jax.models.estimators import mirrored_into_padding, tiled
from loudar_jax.sampling.loop import Fit
from loudar_jax.sampling.scheme import Scheme

MOST_POWER_GAIN = 2.0  # on sound unlike any that it has heard, a network can boost without bound

NEVER_HEARD = ("echo", "modulation")  # by the bundled networks. The waveform stages alone remove these


class Refiner(Protocol):
    def refine(self, z_y: Array, blind: Array | None, valid: Array) -> Array:
        """Estimate the clean latent. `blind` is EM's estimate of it, if EM ran."""

    def decode(self, codec: Codec, segment: Repaired, change: Array, key: Array) -> Array: ...


@struct.dataclass
class Hybrid:
    em: Blind | None  # which advises the network
    refiner: Refiner

    @property
    def scheme(self) -> Scheme | None:
        return self.em.scheme if self.em else None

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit:
        counted = jnp.ones(len(z_y)) if valid is None else jnp.asarray(valid)
        if not self.em:
            return without_em(self.refiner.refine(z_y, None, counted))
        fit = self.em.estimate(key, z_y, operator_params, valid)
        return fit._replace(z0=self.refiner.refine(z_y, fit.z0, counted))

    def decode(self, codec: Codec, segment: Repaired, change: Array, key: Array) -> Array:
        restored = self.refiner.decode(codec, segment, change, key)
        allowed, power = MOST_POWER_GAIN * jnp.sum(segment.audio**2), jnp.sum(restored**2)
        return restored * jnp.where(power > allowed, jnp.sqrt(allowed / power), 1)


@struct.dataclass
class Learned:
    """The two-stage network as a refiner. It has learned how far to trust EM, and writes the spectrum itself."""

    params: Any
    kept: Any  # 1 for each kind of effect that a selective network is to leave
    network: TwoStage = struct.field(pytree_node=False)
    frames: int = struct.field(pytree_node=False)  # past which a latent is tiled

    def refine(self, z_y: Array, blind: Array | None, valid: Array) -> Array:
        def change(z: Array, blind_change: Array) -> Array:
            return jnp.asarray(self.network.apply({"params": self.params}, z, blind_change, self.kept, method="change"))

        blind_change = jnp.zeros_like(z_y) if blind is None else blind - z_y
        return z_y + tiled(change, self.frames, *(mirrored_into_padding(x, valid) for x in (z_y, blind_change)))

    def decode(self, codec: Codec, segment: Repaired, change: Array, key: Array) -> Array:
        audio, peak_fill, z_y = segment
        return jnp.asarray(self.network.apply({"params": self.params}, audio, peak_fill, z_y, change, method="write"))


def is_selective(restorer: Restorer) -> bool:
    return isinstance(restorer, Hybrid) and isinstance(restorer.refiner, Learned) and restorer.refiner.network.selective


def has_work(kept: Collection[str]) -> bool:
    """Whether any kind of effect that the network can remove is still to be removed."""
    return any(kind not in kept and kind not in NEVER_HEARD for kind in EFFECT_KINDS)


def keeping(restorer: Restorer, kept: Collection[str]) -> Restorer | None:
    """A restorer that can leave the `kept` kinds, or None. Only a selective network can; the sampler cannot."""
    if not kept:
        return restorer
    is_able = isinstance(restorer, Hybrid) and is_selective(restorer) and has_work(kept)
    return replace(cast(Hybrid, restorer), em=None) if is_able else None


def told_to_keep(restorer: Restorer, kept: Array) -> Restorer:
    """Give a selective network a 1 for each kind that it is to leave."""
    if isinstance(restorer, Hybrid) and isinstance(restorer.refiner, Learned):
        return replace(restorer, refiner=replace(restorer.refiner, kept=kept))
    return restorer
