"""What real dry takes have, and a restorer must leave alone: breaths, fades, rests, damped notes, room and noise."""

import numpy as np
from scipy import ndimage, signal

from loudar_jax.effects import ambience, space
from loudar_jax.effects.draws import log_uniform
from loudar_jax.effects.dynamics import compress, loud_level
from loudar_jax.effects.filters import Audio, amplitude, biquad, butterworth, run_sections
from loudar_jax.hybrid.pairs.dry_music import hard_guitar, hard_voice
from loudar_jax.hybrid.pairs.path import Material, background, coloured
from loudar_jax.settings import Settings

_BOOTH = {
    "bass_ratio": 1.2,
    "damping_hz": 6000.0,
    "build_ms": 3.0,
    "early": 0.4,
    "low_cut_hz": 60.0,
    "high_cut_hz": 9000.0,
    "ripple_db": 2.0,
}


def as_recorded(dry: Audio, rate: int, rng: np.random.Generator, material: Material, voice: bool) -> Audio:
    if rng.random() < (0.1 if voice else 0.2):
        dry = (hard_voice if voice else hard_guitar)(dry, rate, rng)
    level = loud_level(dry, rate)
    if voice and rng.random() < 0.4:  # a singer who keeps an even level, or is tracked through a compressor
        dry = compress(dry, rate, rng.uniform(-22, -6), log_uniform(rng, 1.3, 3), log_uniform(rng, 5, 60), 200.0, 1.0)
    if voice and rng.random() < 0.65:
        dry = _articulated(dry, rate, rng)
    if voice and rng.random() < 0.35:  # a microphone's low cut
        dry = run_sections(dry, butterworth(rate, "high_pass", log_uniform(rng, 40, 110), int(rng.choice([2, 4]))))
    if voice and rng.random() < 0.45:  # a studio's condenser microphone is brighter than most of a corpus
        air = biquad(rate, "high_shelf", log_uniform(rng, 3500, 10_000), 0.6, rng.uniform(0, 11))
        dry = ambience.unit_rms(run_sections(dry, [air])) * dry.std()
    if not voice and rng.random() < 0.5:
        dry = _picked_up(dry, rate, rng)
    if not voice and rng.random() < 0.4:
        dry = _choked(dry, rate, rng)
    if rng.random() < 0.3:  # phrasing, and moving about the microphone
        dry = dry * np.exp(0.35 * ambience.wander(rng, len(dry), int(rng.integers(1, 8))))
    if rng.random() < 0.15:
        dry = dry * _rest(len(dry), rate, rng)
    if voice and rng.random() < 0.35:
        booth: Settings = {"decay_s": rng.uniform(0.1, 0.5), "predelay_ms": rng.uniform(2, 10), **_BOOTH}
        dry = space.room(dry, rate, level_db=rng.uniform(-28, -14), seed=int(rng.integers(2**31)), **booth)
    if voice and rng.random() < 0.25:  # spill from headphones, or through a wall
        edge = butterworth(rate, "high_pass", rng.uniform(100, 900)) + butterworth(
            rate, "low_pass", rng.uniform(1500, 9000)
        )
        spill = ambience.unit_rms(run_sections(ambience.band(rng, len(dry), rate), edge))
        dry = dry + spill * (level * amplitude(rng.uniform(-58, -36)))
    if rng.random() < 0.2:  # rumble
        rumble = run_sections(
            rng.standard_normal(len(dry), np.float32), butterworth(rate, "low_pass", rng.uniform(25, 120))
        )
        dry = dry + ambience.unit_rms(rumble) * (level * amplitude(rng.uniform(-58, -34)))
    if rng.random() < 0.4:
        floor = background(rng, len(dry), rate, material, steady=True)
        dry = dry + floor * (level * amplitude(rng.uniform(-68, -44)))
    if rng.random() < 0.06:
        fade = np.clip(np.linspace(rng.uniform(1, 3), rng.uniform(-0.1, 0.2), len(dry), dtype=np.float32), 0, 1)
        dry = dry * fade[:: rng.choice([1, 1, -1])] ** rng.choice([1, 2, 3]).astype(np.float32)
    return dry


def _rest(samples: int, rate: int, rng: np.random.Generator) -> Audio:
    start, seconds = rng.uniform(-1, samples / rate), rng.uniform(0.4, 3.5)
    corners = np.cumsum([start, rng.uniform(0.03, 0.2), seconds, rng.uniform(0.01, 0.06)]) * rate
    return np.interp(np.arange(samples), corners, [1, 0, 0, 1]).astype(np.float32) ** 2


def _articulated(dry: Audio, rate: int, rng: np.random.Generator) -> Audio:
    """Add breaths and consonants before some notes, since corpora of trimmed vowels have none."""
    hop, level, dry = rate // 100, loud_level(dry, rate), dry.copy()
    power = np.mean(dry[: len(dry) // hop * hop].reshape(-1, hop) ** 2, axis=1)
    decibels = 10 * np.log10(ndimage.uniform_filter1d(power, 3).clip(0) / level**2 + 1e-4)
    onsets = signal.find_peaks(decibels[4:] - decibels[:-4], height=6, distance=25)[0] + 2
    breath_db, consonant_db, stop_share = rng.uniform(-32, -14), rng.uniform(-26, -8), rng.random()
    for onset in onsets[rng.random(len(onsets)) < 0.6]:
        if decibels[max(onset - 25, 0) : onset].mean() < -28 and rng.random() < 0.6:
            seconds, gap, gain_db = rng.uniform(0.15, 0.55), rng.uniform(0.02, 0.12), breath_db
            low, high = log_uniform(rng, 200, 1200), log_uniform(rng, 2500, 10_000)
        elif rng.random() < stop_share:  # the burst of a "t" or a "k", which runs into its vowel and is no click
            seconds, gap, gain_db = log_uniform(rng, 0.012, 0.07), rng.uniform(-0.06, 0), consonant_db
            low, high = log_uniform(rng, 1200, 6000), log_uniform(rng, 9000, 23_000)
        else:
            seconds, gap, gain_db = log_uniform(rng, 0.02, 0.22), rng.uniform(0, 0.02), consonant_db
            low, high = log_uniform(rng, 1200, 7000), log_uniform(rng, 8000, 17_000)
        stop = min(onset * hop - round(gap * rate), len(dry))
        if (start := stop - round(seconds * rate)) >= 0:
            edges = butterworth(rate, "high_pass", low) + butterworth(rate, "low_pass", high)
            air = coloured(run_sections(rng.standard_normal(stop - start, np.float32), edges), rate, rng, 6)
            swell = np.sin(np.pi * np.linspace(0, 1, stop - start) ** log_uniform(rng, 0.5, 2)).clip(0) ** 0.8
            dry[start:stop] *= 1 - np.minimum(2 * swell, 1) * (gap >= 0)
            dry[start:stop] += ambience.unit_rms(air) * swell * level * amplitude(gain_db + rng.normal(0, 3))
    return dry


def _picked_up(dry: Audio, rate: int, rng: np.random.Generator) -> Audio:
    """Play a guitar through a brighter pickup, so that treble alone is no sign of an amplifier.

    One near the bridge hears the string less its reflection, and a coil resonates with its cable.
    """
    reflection = np.pad(dry, (round(log_uniform(rng, 1e-4, 9e-4) * rate), 0))[: len(dry)]
    resonance = log_uniform(rng, 2000, 7000)
    coil = [
        biquad(rate, "high_shelf", log_uniform(rng, 700, 3000), 0.6, rng.uniform(0, 16)),
        biquad(rate, "low_pass", resonance, log_uniform(rng, 0.8, 4)),
    ]
    return ambience.unit_rms(run_sections(dry - reflection * max(0, rng.uniform(-0.6, 0.9)), coil)) * dry.std()


def _choked(dry: Audio, rate: int, rng: np.random.Generator) -> Audio:
    """Damp some guitar notes early and mute others, as players do. An amplifier makes such notes loud again."""
    hop = rate // 200
    edges = np.diff(dry[: len(dry) // hop * hop].reshape(-1, hop), axis=1)
    energy = np.log(ndimage.maximum_filter1d(np.mean(edges**2, axis=1), 3, origin=1) + 1e-9)
    onsets = signal.find_peaks(energy[2:] - energy[:-2], height=1.0, distance=20)[0]
    depth, held = np.zeros(len(energy), np.float32), log_uniform(rng, 12, 60)
    for start, stop in zip(onsets, [*onsets[1:], len(energy)], strict=False):
        if (choice := rng.random()) < 0.65:
            depth[start + round(held * rng.uniform(0.7, 1.4)) * (choice < 0.4) : max(stop - 2, 0)] = rng.uniform(0.3, 1)
    depth = np.interp(np.arange(len(dry)) / hop, np.arange(len(depth)), ndimage.uniform_filter1d(depth, 4))
    dull = run_sections(dry, butterworth(rate, "low_pass", log_uniform(rng, 400, 8000)))
    choked = (dry + (dull - dry) * np.minimum(3 * depth, 1)) * 10 ** (-2.4 * depth)
    return (choked * min(np.abs(dry).max() / (np.abs(choked).max() + 1e-9), 4)).astype(np.float32)
