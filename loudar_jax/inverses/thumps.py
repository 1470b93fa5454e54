"""Plosives and knocks: short bursts of bass. A voice has no note under 60 Hz, so power there shows where they are.

In those frames, each low bin has the source's variance, which the rest of the take gives, and any excess is the thump.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.codecs.stft import istft, stft
from loudar_jax.inverses import events
from loudar_jax.inverses.events import Patches
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.likelihood import TINY, power, shifted, smoothed, widened

WINDOW, HOP = 4096, 1024  # samples
SUB_HERTZ, TOP_HERTZ = (10, 60), 300  # where a thump is sought, and up to where it is removed
# Of the power there, against the take's loudest 400 ms. Dry takes reach −2 dB, so one must be plain.
FAINTEST_DB, PLAIN_DB = -15.0, 0.0
CORNER_HERTZ, FALL = 100, 7  # above it, a thump's power falls at least with this power of the frequency
RISE_DB = 15.0  # over the frames before and after, which rumble and held notes do not reach
BEFORE, AFTER, LEVEL_REACH = 6, 14, 9  # frames of 21 ms


def fit(audio: Array, estimate: Array, rate: int) -> tuple[Patches, Array]:
    spectra = stft(audio[:, 0], WINDOW, HOP)
    first, last, top = (round(hertz * WINDOW / rate) for hertz in (*SUB_HERTZ, TOP_HERTZ))
    powers = power(spectra)
    level = smoothed(powers[:, last + 1 :].sum(axis=1), LEVEL_REACH).max() + TINY
    sub_db = 10 * jnp.log10(powers[:, first : last + 1].sum(axis=1) / level + TINY)

    # Another thump may follow closely, so the quietest frame on each side is the background.
    before, after = (
        jnp.stack([shifted(sub_db, way * lag) for lag in range(1, reach + 1)]).min(axis=0)
        for way, reach in ((1, BEFORE), (-1, AFTER))
    )
    is_peak = (sub_db == widened(sub_db, 3)) & (sub_db > jnp.maximum(jnp.maximum(before, after) + RISE_DB, FAINTEST_DB))
    within = shifted(widened(is_peak.astype(jnp.float32), (AFTER + 4) // 2), (AFTER - 4) // 2) > 0

    low = powers[:, :top]
    variance = jnp.where(within[:, None], 0, low).max(axis=0, keepdims=True)
    fall = (np.maximum(np.arange(top) * rate / WINDOW / CORNER_HERTZ, 1) ** -FALL).astype(np.float32)
    most = widened(low[:, first : last + 1].sum(axis=1), LEVEL_REACH)[:, None] * fall[None]
    share = within[:, None] * jnp.clip(low - variance, 0, most) / (low + TINY)
    error = istft(spectra * jnp.pad(share, ((0, 0), (0, spectra.shape[1] - top))), HOP, len(audio))
    return Patches(error, is_peak.sum()), jnp.where(is_peak, sub_db, FAINTEST_DB).max() - PLAIN_DB


# Guided, so that it runs only on audio that suits the prior: a kick drum is a thump too.
thumps = Inverse(events.init, events.undo, fit=fit, describe=events.describe, kind="clicks", channels=1, blockwise=True)
