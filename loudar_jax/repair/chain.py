"""The waveform repairs in their order, on each channel apart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.repair.clipping import restore_peaks
from loudar_jax.repair.echo import TAPS, cancel_echoes


class Repairs(NamedTuple):
    """What was found, with one entry a channel."""

    redrawn: Array  # the share of samples that were taken as clipped
    echo_lags: Array  # (channels, TAPS), in samples; 0 for none


def repair(audio: Array, samples: Array, clipping: bool, echoes: bool) -> tuple[Array, Repairs]:
    """`audio` is (samples, channels) at 48 kHz, padded after `samples`. Without either fault, it stays as it is."""

    def one_channel(mono: Array) -> tuple[Array, Repairs]:
        # Clipping comes last in a signal path, so it is undone first.
        peaked = restore_peaks(mono) if clipping else mono
        redrawn = jnp.sum(jnp.abs(peaked) > 1.001 * jnp.abs(mono)) / samples
        dry, lags = cancel_echoes(peaked, samples) if echoes else (peaked, jnp.zeros(TAPS, jnp.int32))
        return dry, Repairs(redrawn, lags)

    # In turn, not under vmap, so that a clean channel skips the work.
    repaired, repairs = jax.lax.map(one_channel, audio.T)
    return repaired.T, repairs
