"""The stages for peaks and echoes, on one NumPy array."""

from functools import cache

import jax
import numpy as np

from loudar_jax.hybrid.waveform.segments import padded_length
from loudar_jax.inverses.echo.stage import echo
from loudar_jax.inverses.fitting import fit_and_undo
from loudar_jax.inverses.peaks.stage import nominal_rate, peaks


@cache
def program(stage, rate):
    return jax.jit(lambda x: fit_and_undo(stage, jax.random.key(0), x[:, None], x[:, None], rate))


def undone(stage, mono, rate):
    with jax.numpy_rank_promotion("raise"):
        result = program(stage, rate)(np.pad(np.float32(mono), (0, padded_length(len(mono), rate) - len(mono))))
    return jax.device_get(result._replace(audio=result.audio[: len(mono), 0]))


def restore_peaks(mono, rate, knots=12):
    return undone(peaks(True, knots), mono, nominal_rate(rate))


def cancel_echoes(mono):
    return undone(echo(keeps_loops=True), mono, 48_000)
