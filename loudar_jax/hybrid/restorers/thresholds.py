"""How a hybrid with a one-stage network joins it to EM, by hand-set rules. Priors of format 1 need these.

Each of the two changes even a dry take a little, and so each is believed only as far as its change stands out. EM, for
one, shortens the release of dry notes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.tree_util import Partial

from loudar_jax.codecs.mel import AUDIBLE_RANGE, BANDS, DB_PER_UNIT, LOG_SCALE, LOUD_RANGE
from loudar_jax.hybrid.restorers.paper import ByCodec
from loudar_jax.models.estimators import mirrored_into_padding

Network = Callable[[Array], Array]

EM_DOUBTED_DB, EM_BELIEVED_DB = 0.8, 1.5  # on dry takes, EM's change stays near the first
HALF_BELIEVED_DB = 0.7  # of the whole change
SHIFTS = (0, -4, 4)  # in bands
PEAK_DEAD_ZONE_DB, PEAK_RANGE_DB = 3.0, 35.0
HEAVY_DB, FAINT_DB, EXTRA_CUT = (3.0, 5.0), (30.0, 45.0), 0.35


@struct.dataclass
class Thresholded(ByCodec):
    """A refiner that applies EM's change only if it is large, and then runs the network."""

    network: Partial

    def refine(self, z_y: Array, blind: Array | None, valid: Array) -> Array:
        if blind is None:
            return _finished(z_y, z_y, self.network, valid)
        belief = _ramp(_distance_db(z_y, blind, valid), EM_DOUBTED_DB, EM_BELIEVED_DB)
        return _finished(z_y, z_y + belief * _levelled(z_y, blind - z_y, valid), self.network, valid)


def _finished(z_y: Array, start: Array, network: Network, valid: Array) -> Array:
    """Average the network's estimates over shifts in frequency, and shrink the change where they disagree.

    An effect survives a shift, and what is only an unusual timbre does not.
    """

    def estimate(shifted_input: tuple[Array, Array]) -> Array:
        z, shift = shifted_input
        shifted = _shifted(mirrored_into_padding(z, valid), shift)
        return z + _levelled(z, _shifted(network(shifted) - shifted, -shift), valid)

    latents = jnp.stack([start if shift else z_y for shift in SHIFTS])
    estimates = jax.lax.map(estimate, (latents, jnp.array(SHIFTS)))
    return _cautious(z_y, start + _shrunk(estimates.mean(axis=0) - start, estimates.var(axis=0)), valid)


def _cautious(z_y: Array, estimate: Array, valid: Array) -> Array:
    """Drop a change that is small throughout, and small changes of the loudest bins, which hold the waveform."""
    change = _levelled(z_y, estimate - z_y, valid)
    size = _distance_db(z_y, z_y + change, valid)
    nearness_to_peak = _ramp(DB_PER_UNIT * (z_y.max() - z_y), PEAK_RANGE_DB, 0)
    change = _shrunk(change, (PEAK_DEAD_ZONE_DB / DB_PER_UNIT * nearness_to_peak) ** 2)
    change *= size**4 / (size**4 + HALF_BELIEVED_DB**4)
    # Under heavy damage the network hedges on the faint bins, and what it leaves there is mostly hiss.
    faintness = _ramp(DB_PER_UNIT * (z_y.max() - z_y - change), *FAINT_DB)
    return z_y + change + EXTRA_CUT * _ramp(size, *HEAVY_DB) * faintness * jnp.minimum(change, 0)


def _ramp(x: Array, zero_at: float, one_at: float) -> Array:
    return jnp.clip((x - zero_at) / (one_at - zero_at), 0, 1)


def _shrunk(change: Array, doubt: Array) -> Array:
    """Scale the change by a Wiener gain, where `doubt` is the variance of its error."""
    return change**3 / (change**2 + doubt + 1e-9)


def _shifted(z: Array, bands: Array) -> Array:
    return z[:, jnp.clip(jnp.arange(BANDS) - bands, 0, BANDS - 1)]


def _levelled(z: Array, change: Array, valid: Array) -> Array:
    """The change without its overall gain."""
    weights = jax.nn.softmax(LOG_SCALE * z, axis=None) * valid[:, None]
    return change - jnp.sum(weights * change) / jnp.maximum(weights.sum(), 1e-30)


def _distance_db(z: Array, other: Array, valid: Array) -> Array:
    """The mel distance of the evaluation, between latents."""

    def mean(values: Array, where: Array) -> Array:
        weights = where * valid[:, None]
        return jnp.sum(values * weights) / jnp.maximum(weights.sum(), 1)

    other -= mean(other - z, other > other.max() - LOUD_RANGE)
    floor = other.max() - AUDIBLE_RANGE
    error = jnp.abs(jnp.maximum(other, floor) - jnp.maximum(z, floor))
    return DB_PER_UNIT * mean(error, jnp.maximum(other, z) > floor)
