"""The peaks stage on one NumPy array, for making training examples."""

import jax
import numpy as np

from loudar_jax.backend.cpu import host_device
from loudar_jax.inverses.fitting import fit_and_undo
from loudar_jax.inverses.peaks.stage import nominal_rate, peaks

_PADDING_SECONDS = 4  # to a multiple of this, so that few programs are compiled


def restore_peaks(mono: np.ndarray, rate: int, curve: bool = True) -> np.ndarray:
    rate, peak = nominal_rate(rate), np.abs(mono).max() + np.float32(1e-30)
    padded = np.pad(np.float32(mono / peak), (0, -len(mono) % (_PADDING_SECONDS * rate)))
    return mono + peak * np.asarray(_fill(jax.device_put(padded, host_device()), rate, curve))[: len(mono)]


@jax.jit(static_argnames=("rate", "curve"))
def _fill(mono: jax.Array, rate: int, curve: bool) -> jax.Array:
    stage = peaks() if curve else peaks(knots=0)
    return fit_and_undo(stage, jax.random.key(0), mono[:, None], mono[:, None], rate).audio[:, 0] - mono
