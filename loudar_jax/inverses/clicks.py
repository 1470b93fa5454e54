"""Clicks: bursts of up to 2 ms that the sound on either side does not predict.

A click is modelled as noise with its own variance at each sample, added to a source with its own variance in each
frequency bin. EM estimates both. The click's variance falls to zero outside it, which gives its length.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import solve_positive
from loudar_jax.codecs.stft import istft, stft
from loudar_jax.inverses import events
from loudar_jax.inverses.events import CELL, Patches, in_cells, mended, taper, variance_of
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.likelihood import TINY, floor_of, mean_over, power, shifted, smoothed, sounding, widened

SEARCH_WINDOW, WINDOW, LONGEST = 512, 2048, 112  # samples
FLOORS = np.geomspace(1e-3, 3e-6, 8, dtype=np.float32)  # of the variance, in each round
LEAST_Z_SCORE = 25.0  # standard deviations. A glottal pulse or a pick reaches about half of that
LEAST_GAIN = 1.0  # nats for each bin of the window
JUDGED, RING, MOST_RINGING = 16, 192, 0.4  # bursts; samples after each; nats for each of their bins
FAINTEST, PLAIN = 0.1, 1.5  # peaks, over the take's RMS. Lips and strings click too, so one click must be plain


def _z_scores(mono: Array) -> Array:
    """How many standard deviations each burst's peak lies from what its surroundings predict; zero elsewhere."""
    spectra = stft(mono, SEARCH_WINDOW, SEARCH_WINDOW // 4)
    powers = smoothed(smoothed(power(spectra), 4), 1, axis=0)
    # From both sides, so that an onset is expected. On each the quieter of two frames, as one may hold a click.
    sides = (jnp.minimum(shifted(powers, 4 * way), shifted(powers, 9 * way)) for way in (1, -1))
    precision = 1 / (jnp.maximum(*sides) + 30 * floor_of(powers))
    scale = jax.lax.rsqrt(TINY + precision.mean(axis=1) / (3 / 8 * SEARCH_WINDOW)) * sounding(power(spectra), 6)
    z_score = in_cells(istft(spectra * precision * scale[:, None], SEARCH_WINDOW // 4, len(mono)))
    is_peak = (z_score == widened(z_score, LONGEST // CELL // 2)) & (z_score > LEAST_Z_SCORE)
    return z_score * is_peak


def _burst(stretch: Array) -> tuple[Array, Array]:
    """Estimate the click at the middle of the stretch. Also returns the log-likelihood gained by removing it."""
    first, lags = WINDOW // 2 - LONGEST // 3, np.abs(np.arange(LONGEST)[:, None] - np.arange(LONGEST))

    def placed(burst: Array) -> Array:
        return jnp.pad(burst, (first, WINDOW - first - LONGEST))

    def again(state: tuple[Array, Array], floor: Array) -> tuple[tuple[Array, Array], None]:
        burst, spread = state
        precision = 1 / variance_of(stretch - placed(burst), floor)
        slope = jnp.fft.irfft(jnp.fft.rfft(stretch * taper(WINDOW)) * precision)[first : first + LONGEST]
        system = spread[:, None] * jnp.fft.irfft(precision)[lags] * spread[None] + jnp.eye(LONGEST)
        burst = spread * solve_positive(system, (spread * slope)[:, None])[:, 0]
        return (burst, jnp.sqrt(smoothed(burst**2, 1))), None

    edges = jnp.diff(stretch, 2)[first - 1 : first - 1 + LONGEST]
    (burst, _), _ = jax.lax.scan(again, (jnp.zeros(LONGEST), jnp.sqrt(smoothed(edges**2, 3))), jnp.asarray(FLOORS))
    return placed(burst), jnp.log(
        variance_of(stretch, FLOORS[-1]) / variance_of(stretch - placed(burst), FLOORS[-1])
    ).mean()


def _ringing(mono: Array, error: Array) -> Array:
    """The nats by which the sound just after the largest bursts stands out from that before them and that later.

    A click is over at once. A finger snap or a stick goes on ringing.
    """
    sizes = in_cells(error)
    sizes, cells = jax.lax.top_k(sizes * (sizes == widened(sizes, LONGEST // CELL)), JUDGED)

    def of_burst(cell: Array) -> Array:
        stretch = jax.lax.dynamic_slice_in_dim(jnp.pad(mono, WINDOW // 2), cell * CELL, WINDOW)
        starts = WINDOW // 2 - 2 * RING, WINDOW // 2 + 2 * LONGEST // 3, WINDOW - RING
        before, after, later = (variance_of(stretch[start : start + RING], FLOORS[-1]) for start in starts)
        return jnp.log(after / jnp.maximum(before, later)).mean()

    return mean_over(jax.vmap(of_burst)(cells), sizes)


def fit(audio: Array, estimate: Array, rate: int) -> tuple[Patches, Array]:
    mono = audio[:, 0]
    level = jnp.sqrt(mean_over(mono**2, mono != 0)) + 1e-10

    def mend(stretch: Array, cell: Array) -> Array:
        burst, gain = _burst(stretch)
        return -burst * (gain > LEAST_GAIN) * (jnp.abs(burst).max() > FAINTEST * level)

    patches = mended(mono, _z_scores(mono), WINDOW, mend)
    is_the_take = jnp.sum(patches.error**2) > jnp.sum((mono - patches.error) ** 2)  # as of a metronome
    is_played = is_the_take | (_ringing(mono - patches.error, patches.error) > MOST_RINGING)
    return patches, jnp.where(is_played, -1, jnp.abs(patches.error).max() / level - PLAIN)


clicks = Inverse(
    events.init, events.undo, fit=fit, describe=events.describe, kind="clicks", guided=False, channels=1, blockwise=True
)
