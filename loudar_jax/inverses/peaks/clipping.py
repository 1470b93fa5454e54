"""Find a plateau in a waveform, and declip the peaks that it cut off.

Clipping leaves every other sample exact, and says that a clipped one lay beyond the plateau. Among the waveforms that
agree with this, EM looks for a sparse spectrum: a Wiener filter whose noise level falls, then the constraints again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from loudar_jax.codecs.sine_frames import overlap_add, short_spectra
from loudar_jax.inverses.likelihood import TINY, power, shifted, smoothed

WINDOW_SECONDS = 0.17
STEPS, MOMENTUM = 50, 0.9
FIRST_NOISE, LAST_NOISE = 0.25, 0.002  # relative to the plateau
# A sparse spectrum has holes where the breath was, the more so the less is known. Some of the recording fills them.
TRUST, DOUBT = 0.92, 0.2
_BINS, _COARSE_BINS = 4096, 32  # between zero and the peak
_FOOT = 0.8  # of a soft plateau, over its middle
_WIDTHS = np.array([1, 2, 4, 8, 16, 32, 64, 128, 200, 300, 400])  # in bins. A lossy codec roughens a plateau


class Plateau(NamedTuple):
    excess: Array  # of samples on it, over any stretch of amplitudes as wide below it. A steady tone reaches 3.5.
    edge: Array  # the amplitude at which it begins


def find_plateau(mono: Array) -> Plateau:
    """Find the likeliest clipping level on the positive side, from the histogram of amplitudes."""
    top = mono.max().clip(TINY)
    depths = jnp.where(mono > 0.3 * top, (1 - mono / top) * _BINS, _BINS).astype(int)
    histogram = jnp.bincount(depths, length=_BINS)
    above, starts, steps = jnp.cumulative_sum(histogram, include_initial=True), jnp.arange(700), jnp.arange(1, 14)

    def of_width(width: Array) -> Plateau:
        counts = (above[starts + width] - above[starts]) * (starts < 3 * width)
        end, gap = counts.argmax() + width, width // 2
        lower = jnp.diff(above[(end + gap + width * steps).clip(max=_BINS)]) * ((steps[1:] < 6) | (width < 100))
        # A coarse quantiser has such steps all the way down, and a square wave has nothing below.
        rival = jnp.maximum(lower.max(), jnp.max(histogram * (jnp.arange(_BINS) >= end)))
        excess = counts.max() / (rival + 4) * (above[-1] > above[end])
        return Plateau(excess, top * (1 - (end + gap * (width > 8)) / _BINS))

    found = jax.vmap(of_width)(jnp.asarray(_WIDTHS))
    return Plateau(found.excess.max(), found.edge[found.excess.argmax()])


def find_soft_plateau(mono: Array) -> Plateau:
    """A plateau on the positive side that a codec or a filter has spread out. A steady note has one too."""
    top, bins = mono.max().clip(TINY), _COARSE_BINS
    counts = jnp.bincount(jnp.where(mono > 0, mono * (bins / top), bins + 1).astype(int), length=bins + 1)
    counts = counts[:-2] + 2 * counts[1:-1] + counts[2:]
    over_the_dip = counts / (jax.lax.cummin(counts) + 40)
    middle = bins // 3 + over_the_dip[bins // 3 :].argmax()
    return Plateau(over_the_dip[middle], _FOOT * top * (middle + 1.5) / bins)


def _variance(powers: Array) -> Array:
    """Smooth over neighbouring frames and bins. A lone bin that was kept or dropped would be heard as a chirp."""
    return smoothed(smoothed(jnp.sqrt((2 * powers + shifted(powers, 1) + shifted(powers, -1)) / 4), 1), 1) ** 2


def declip(mono: Array, rate: int, over: Array, under: Array, share: Array) -> Array:
    """Reconstruct a `share` of the samples. Those `over` were at least their value, and those `under` at most."""
    scale, hop = jnp.abs(mono).max() + TINY, next_fast_len(round(rate * WINDOW_SECONDS / 2), real=True)
    signal = mono / scale
    low, high = jnp.where(under, -jnp.inf, signal), jnp.where(over, jnp.inf, signal)

    def again(state: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], None]:
        guess, previous = state
        spectra = short_spectra(guess, hop)
        variance = _variance(power(spectra))
        consistent = overlap_add(spectra * (variance / (variance + noise)))[: len(mono)].clip(low, high)
        return (consistent + MOMENTUM * (consistent - previous), consistent), None

    noises = np.geomspace(FIRST_NOISE, LAST_NOISE, STEPS, dtype=np.float32) ** 2 * (hop / 32)
    (_, sparse), _ = jax.lax.scan(again, (signal, signal), jnp.asarray(noises))
    return mono + (TRUST - DOUBT * share) * scale * (sparse - signal)
