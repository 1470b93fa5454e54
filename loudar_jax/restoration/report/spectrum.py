"""A take's long-term spectrum, read block by block."""

from collections.abc import Iterable

import numpy as np

from loudar_jax.audio.info import AudioInfo
from loudar_jax.codecs.sine_frames import short_spectra
from loudar_jax.restoration.take.segments import in_even_blocks

EDGES = 1000 * 2 ** (np.arange(-28.5, 27) / 6)  # hertz: sixths of an octave, from 37 Hz to 21 kHz
HERTZ = np.sqrt(EDGES[1:] * EDGES[:-1])
_HOP_SECONDS = 0.16


def long_term_spectrum(blocks: Iterable[np.ndarray], info: AudioInfo) -> np.ndarray:
    """The level in dBFS at each of `HERTZ`, or NaN above what the sample rate can hold."""
    hop = round(_HOP_SECONDS * info.rate)
    power = np.zeros(hop + 1)
    for block in in_even_blocks(blocks, info.frames):
        for mono in block.T:
            power += np.sum(np.abs(short_spectra(mono - mono.mean(), hop, tapered=True)) ** 2, axis=0, dtype=np.float64)
    tops = (np.arange(hop + 1) + 0.5) * info.rate / (2 * hop)
    bands = 2 * np.diff(np.interp(EDGES, tops, power.cumsum())) / (info.frames * info.channels)
    return np.where(EDGES[1:] <= info.rate / 2, 10 * np.log10(np.maximum(bands, 1e-20)), np.nan)
