"""Synthetic sounds that a microphone picks up beside a performer. Each is float32, at about unit RMS."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from loudar_jax.codecs.sine_frames import overlap_add
from loudar_jax.effects.filters import Audio, butterworth, random_spectra, run_sections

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


def wind(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Wind on a microphone: a rumble that comes in gusts, and reaches higher when it is stronger."""
    frames = samples // _HOP + 3
    gusts = wander(rng, frames, int(rng.integers(3, 20))) + rng.uniform(0, 0.6) * wander(rng, frames, frames // 12 + 1)
    force = np.exp(rng.uniform(0.3, 1.1) * gusts)[:, None]
    corner = 2 ** rng.uniform(5.5, 9) * force ** rng.uniform(0, 0.5)
    envelope = force / np.sqrt(1 + (fft.rfftfreq(2 * _HOP, 1 / rate) / corner) ** rng.uniform(2.5, 6))
    return _shaped_noise(rng, envelope.astype(np.float32), samples)


def taps(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Taps on a desk, a keyboard or the stand: a short knock, and a few modes that ring on."""
    time, audio = np.arange(rate // 4, dtype=np.float32) / rate, np.zeros(samples + rate // 4, np.float32)
    modes, decay = 2 ** (rng.uniform(6, 9.5) + rng.uniform(0, 3, (rng.integers(1, 7), 1))), 2 ** rng.uniform(-8, -4.5)
    dull, knock = butterworth(rate, "low_pass", 2 ** rng.uniform(8.5, 13.5)), 2 ** rng.uniform(-3, 2)
    length = decay * 2 ** rng.uniform(-3, 0)
    for start in rng.integers(samples, size=1 + round(2 ** rng.uniform(-1.5, 2.5) * samples / rate)):
        ring = rng.normal(size=len(modes)) @ np.sin(2 * np.pi * modes * rng.uniform(0.9, 1.1) * time[None])
        noise = unit_rms(run_sections(rng.standard_normal(len(time), np.float32), dull))
        tap = unit_rms(ring) * np.exp(-time / decay) + knock * noise * np.exp(-time / length)
        audio[start : start + len(time)] += tap * rng.uniform(0.3, 1)
    return unit_rms(audio[:samples])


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


def notes(rng: np.random.Generator, samples: int, rate: int, key: float, voicing: Sequence[int], voices: int) -> Audio:
    """Steady or decaying notes, `voices` at a time, from `voicing`: semitones above `key` hertz."""
    size, count = 2048, min(24, int(0.4 * rate / (key * 2 ** ((9 + max(voicing)) / 12))))
    orders = np.arange(1, max(count, 1) + 1)
    partials = orders ** -rng.uniform(0.7, 2.5) * np.exp(2j * np.pi * rng.random(len(orders))) * rng.random(len(orders))
    table = fft.irfft(np.r_[0, partials], size).astype(np.float32)
    audio, start, pace = np.zeros(samples, np.float32), 0, rng.uniform(0.25, 1.3)
    while start < samples:
        clock = np.arange(min(round(pace * rng.choice([0.5, 1, 2]) * rate), samples - start), dtype=np.float32)
        envelope = np.exp(-clock * np.float32(rng.uniform(0, 4) / rate))
        envelope *= np.minimum(np.minimum(clock, clock[::-1]) / (0.008 * rate), 1)
        root = rng.choice([0, 2, 5, 7, 9])
        for semitones in rng.choice(voicing, voices):
            step = np.float32(key * 2 ** ((root + semitones + rng.normal(0, 0.05)) / 12) * size / rate)
            audio[start : start + len(clock)] += table[(clock * step).astype(np.int32) % size] * envelope
        start += len(clock)
    return unit_rms(audio)


def drums(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """A kick, a snare and cymbals, in a bar that repeats."""
    time = np.arange(round(0.5 * rate), dtype=np.float32) / rate

    def skin(hertz: float, drop: float, seconds: float) -> Audio:
        return np.sin(2 * np.pi * hertz * (time + drop * 0.03 * (1 - np.exp(-time / 0.03)))) * np.exp(-time / seconds)

    def hiss(lowest: float, seconds: float) -> Audio:
        noise = run_sections(rng.standard_normal(len(time), np.float32), butterworth(rate, "high_pass", lowest))
        return unit_rms(noise) * np.exp(-time / seconds)

    kick = skin(rng.uniform(40, 75), rng.uniform(0.3, 2.5), rng.uniform(0.04, 0.2)) + 0.1 * hiss(500, 0.004)
    snare = 0.5 * skin(rng.uniform(140, 260), 0.2, 0.04) + rng.uniform(0.1, 0.5) * hiss(400, rng.uniform(0.03, 0.12))
    cymbal = rng.uniform(0.02, 0.25) * hiss(min(rng.uniform(3000, 8000), 0.4 * rate), rng.uniform(0.015, 0.2))
    audio, tick = np.zeros(samples + len(time), np.float32), round(rng.uniform(0.1, 0.35) * rate)
    for sound, chances in (kick, [0.95, 0.15, 0.1, 0.3]), (snare, [0.05, 0.1, 0.9, 0.1]), (cymbal, [0.9, 0.6] * 2):
        bar = rng.random(8) < np.tile(chances, 2)
        for count, start in enumerate(range(int(rng.integers(8)), samples, tick)):
            audio[start : start + len(time)] += sound * (bar[count % 8] * rng.uniform(0.7, 1))
    return unit_rms(audio[:samples])


def band(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """A synthetic backing band: keys, and sometimes a bass and drums."""
    key = rng.uniform(36, 70)
    audio = notes(rng, samples, rate, key, [19, 24, 28, 31, 36, 40, 43], int(rng.integers(2, 6)))
    if rng.random() < 0.75:
        audio += notes(rng, samples, rate, key, [0, 0, 12], 1) * 2 ** rng.uniform(-1.5, 1.5)
    if rng.random() < 0.6:
        audio += drums(rng, samples, rate) * 2 ** rng.uniform(-2.5, 0.7)
    return unit_rms(audio)
