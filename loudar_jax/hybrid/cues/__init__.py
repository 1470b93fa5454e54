"""What the listener is told about a block of audio: fixed measurements, each of which shows some effect.

A mel spectrogram hides most of them. Clipping shows in the samples, hum in a long transform, and a copy in a cepstrum.
Nothing here is learned, so training measures each example once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import project
from loudar_jax.hybrid.cues.copies import long_cepstra, moving_copies, short_cepstra
from loudar_jax.hybrid.cues.frames import (
    BANDS,
    BLOCK,
    FLOOR,
    FRAMES,
    HOP,
    LONG_FRAMES,
    LONG_HOP,
    TINY,
    frame_spectra,
    magnitude,
    triangles,
    weighted_mean,
)
from loudar_jax.hybrid.cues.frames import RATE as RATE
from loudar_jax.hybrid.cues.levels import cycles, envelopes, lingering
from loudar_jax.hybrid.cues.partials import pitches_of, steady_lines, texture
from loudar_jax.hybrid.cues.waveform import count_events, histograms, wave_shape
from loudar_jax.inverses.likelihood import power


class Cues(NamedTuple):
    quick: Array  # (FRAMES, ·): mel levels, then the shape of the waveform
    slow: Array  # (LONG_FRAMES, ·): pitches, and what lies between the harmonics
    live: Array  # (LONG_FRAMES,): 1 where there is sound
    whole: Array  # statistics of the block


def measure(mono: Array) -> Cues:
    x = mono / jnp.maximum(jnp.abs(mono).max(), 1e-30)
    end = jnp.where(jnp.abs(x) > 1e-5, jnp.arange(BLOCK), 0).max()
    powers = power(frame_spectra(x, HOP))
    bands = project(powers, triangles(np.geomspace(330, 20_300, BANDS + 2) - 300, HOP))
    bands = bands / (bands.max() + TINY)
    # A frame that reaches past the end would hold the click of the cut.
    heard = ((bands[:, 2:].max(axis=1) > FLOOR) & ((jnp.arange(FRAMES) + 2) * HOP <= end)).astype(jnp.float32)
    live = heard.reshape(LONG_FRAMES, -1).max(axis=1) * ((jnp.arange(LONG_FRAMES) + 2) * LONG_HOP <= end)
    levels, shape = jnp.log(bands + FLOOR), wave_shape(x) * heard[:, None]

    spectra = frame_spectra(x, LONG_HOP)[:, :1024] * live[:, None]
    sizes = magnitude(spectra)
    sizes = sizes / (sizes.max() + TINY)
    logs = jnp.log(sizes + 3e-5)
    slow = jnp.concatenate([pitches_of(sizes), texture(sizes, logs)], axis=1)

    loudness, spectrum = live * sizes.max(axis=1), jnp.fft.rfft(x)[: BLOCK // 6 + 1]  # up to 8 kHz
    whole = [histograms(x, heard), envelopes(bands, levels, heard), cycles(levels, shape, heard)]
    whole += [short_cepstra(logs, jnp.sqrt(loudness)), long_cepstra(spectrum[:-1]), steady_lines(spectra, sizes, live)]
    whole += [shape.max(axis=0), jnp.log(live.mean() + 0.01), weighted_mean(slow, loudness)]
    whole += [lingering(sizes, logs, live), moving_copies(jnp.fft.irfft(spectrum), live)]
    whole += [count_events(shape, slow, live)]
    return Cues(jnp.concatenate([levels, shape], axis=1), slow, live, jnp.concatenate([x.ravel() for x in whole]))
