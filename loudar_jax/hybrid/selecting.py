"""What restores a segment when some kinds of effect are to stay."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from flax import struct
from jax import Array

from loudar_jax.codecs.codec import Codec
from loudar_jax.effect_kinds import EFFECT_KINDS
from loudar_jax.hybrid.restorer import Hybrid, Learned
from loudar_jax.restorers import Repaired, Restorer, without_em
from loudar_jax.sampling.loop import Fit

NEVER_HEARD = ("echo", "modulation")  # by the bundled networks. The waveform stages alone remove these


@struct.dataclass
class WaveformAlone:
    """A restorer that changes nothing, so that only the waveform stages take effect."""

    denoise = operator = None

    def estimate(self, key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None) -> Fit:
        return without_em(z_y)

    def decode(self, codec: Codec, segment: Repaired, change: Array, key: Array) -> Array:
        return segment.audio


def is_selective(restorer: Restorer) -> bool:
    return isinstance(restorer, Hybrid) and isinstance(restorer.refiner, Learned) and restorer.refiner.network.selective


def has_work(kept: Collection[str]) -> bool:
    """Whether any kind of effect that the network can remove is still to be removed."""
    return any(kind not in kept and kind not in NEVER_HEARD for kind in EFFECT_KINDS)


def keeping(restorer: Restorer, kept: Collection[str]) -> Restorer:
    """A restorer that leaves the `kept` kinds. Only a selective network can; the sampler and others are skipped."""
    if not kept:
        return restorer
    if not (is_selective(restorer) and has_work(kept)):
        return WaveformAlone()
    assert isinstance(restorer, Hybrid) and isinstance(restorer.refiner, Learned)
    told = replace(restorer.refiner, kept=np.isin(EFFECT_KINDS, list(kept)).astype(np.float32))
    return replace(restorer, refiner=told, runs_em=False)
