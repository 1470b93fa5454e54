"""Synthetic sounds that a microphone picks up beside a performer. Each is float32, at about unit RMS."""

import numpy as np
from scipy import fft

from loudar_jax.codecs.sine_frames import overlap_add
from loudar_jax.effects.filters import Audio, random_spectra

_HOP = 256


def unit_rms(audio: Audio) -> Audio:
    return (audio / (np.sqrt(np.mean(np.square(audio))) + 1e-12)).astype(np.float32)


def wander(rng: np.random.Generator, count: int, turns: int) -> Audio:
    """`count` values of a random curve of about unit spread, with that many turns."""
    return np.interp(np.linspace(0, turns, count), np.arange(turns + 1), rng.normal(size=turns + 1)).astype(np.float32)


def _colour(rng: np.random.Generator, rate: int, spread_db: float) -> Audio:
    octaves = np.log2(np.maximum(fft.rfftfreq(2 * _HOP, 1 / rate), 50) / 50)
    decibels = np.interp(octaves, np.arange(10), rng.normal(0, spread_db, 10)) + rng.uniform(-7, 0) * octaves
    return (10 ** (decibels / 20)).astype(np.float32)


def _shaped_noise(rng: np.random.Generator, envelope: Audio, samples: int) -> Audio:
    return unit_rms(overlap_add(random_spectra(rng, *envelope.shape) * envelope)[:samples])


def swell(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Noises that come and go, as traffic and wind do."""
    frames = samples // _HOP + 3
    envelope = sum(
        np.outer(10 ** (rng.uniform(0, 0.4) * wander(rng, frames, int(rng.integers(1, 30)))), _colour(rng, rate, 5))
        for _ in range(2)
    )
    return _shaped_noise(rng, np.asarray(envelope, np.float32), samples)


def clatter(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Knocks and clinks, at random or to a beat."""
    frames = samples // _HOP + 3
    envelope = np.zeros((frames, _HOP + 1), np.float32)
    beat = rng.uniform(0.1, 0.35) * rate / _HOP if rng.random() < 0.5 else 1
    for _ in range(3):
        hits = np.zeros(frames, np.float32)
        places = (rng.integers(0, int(frames / beat) + 1, rng.integers(1, 14)) * beat).astype(int) % frames
        hits[places] = rng.uniform(0.2, 1, len(places))
        ring = np.exp(-np.arange(60, dtype=np.float32) / rng.uniform(1, 15))
        colour = _colour(rng, rate, 7) * np.exp(rng.uniform(0, 1.2) * rng.standard_normal(_HOP + 1, np.float32))
        envelope += np.outer(np.convolve(hits, ring)[:frames], unit_rms(colour))
    return _shaped_noise(rng, envelope, samples)


def chords(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Keys and a bass: steady or decaying notes from one wavetable."""
    size = 2048
    partials = np.arange(1, 13) ** -rng.uniform(0.8, 2.5) * np.exp(2j * np.pi * rng.random(12)) * rng.random(12)
    table = fft.irfft(np.r_[0, partials], size).astype(np.float32)
    audio, start, key = np.zeros(samples, np.float32), 0, rng.uniform(41, 80)
    while start < samples:
        clock = np.arange(min(round(rng.uniform(0.25, 2) * rate), samples - start), dtype=np.float32)
        envelope = np.exp(-clock * np.float32(rng.uniform(0, 4) / rate))
        envelope *= np.minimum(np.minimum(clock, clock[::-1]) / (0.008 * rate), 1)
        root = rng.choice([0, 2, 5, 7, 9])
        for semitones in (0, *rng.choice([12, 19, 24, 28, 31, 36, 40], 3)):
            step = np.float32(key * 2 ** ((root + semitones) / 12) * size / rate)
            audio[start : start + len(clock)] += table[(clock * step).astype(np.int32) % size] * envelope
        start += len(clock)
    return unit_rms(audio)
