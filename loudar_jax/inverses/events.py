"""What clicks and dropouts share: rare events, found in cells of a few samples and mended one after another."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.codecs.stft import hann
from loudar_jax.inverses.likelihood import TINY, power, smoothed

CELL = 8  # samples
SPACING = 1200  # samples: at most one event is mended for every so many, the plainest first


class Patches(NamedTuple):
    error: Array  # (samples,): zero but at the events
    events: Array  # how many


def init(key: Array | None, audio: Array, rate: int) -> Patches:
    return Patches(jnp.zeros(len(audio)), jnp.zeros((), int))


def undo(params: Patches, audio: Array, rate: int) -> tuple[Array, float]:
    return audio - params.error[:, None], 0.0


def describe(params: Patches, rate: int) -> dict[str, Array]:
    return {"count": params.events}


def in_cells(x: Array) -> Array:
    return jnp.abs(x).reshape(-1, CELL).max(axis=1)


def taper(window: int) -> np.ndarray:
    return hann(window)[0] ** 0.75


def variance_of(stretch: Array, floor: Array | float) -> Array:
    """The E-step: the variance of each bin of a tapered stretch, with a floor relative to their mean."""
    powers = smoothed(power(jnp.fft.rfft(stretch * taper(len(stretch)))), 1)
    return (powers + floor * powers.mean() + TINY) / len(stretch)


def mended(mono: Array, plainness: Array, window: int, mend: Callable[[Array, Array], Array]) -> Patches:
    """Around each cell whose `plainness` is positive, add the change `mend(stretch, cell)`, which may be zeros."""
    scores, cells = jax.lax.top_k(plainness, max(1, len(mono) // SPACING))

    def one(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (audio, count), start = state, cells[number] * CELL
        stretch = jax.lax.dynamic_slice_in_dim(audio, start, window)
        change = jnp.nan_to_num(mend(stretch, cells[number]))
        return jax.lax.dynamic_update_slice_in_dim(audio, stretch + change, start, 0), count + change.any()

    audio, count = jax.lax.fori_loop(0, jnp.sum(scores > 0), one, (jnp.pad(mono, window // 2), 0))
    return Patches(mono - audio[window // 2 : -window // 2], count)
