"""A sung phrase made from nothing, so that the demo and the checks need no recording."""

import numpy as np
import scipy.signal

# Formant frequencies in Hz of a, e, i, o, u, for a high male voice.
_VOWELS = np.array(
    [
        [700, 1150, 2700, 3400],
        [450, 1850, 2600, 3400],
        [320, 2200, 2900, 3500],
        [450, 800, 2700, 3300],
        [340, 700, 2500, 3300],
    ]
)
_BANDWIDTHS = np.array([90, 110, 160, 220])
_SCALE = np.array([0, 2, 4, 5, 7, 9, 12])
_TONIC_HERTZ = 196.0


def sung_phrase(seconds: float = 6.0, rate: int = 48_000, seed: int = 0) -> np.ndarray:
    """Dry vowels on a melody, with vibrato, consonants and rests. Mono float32 that peaks at 0.5."""
    rng = np.random.default_rng(seed)
    phrase = np.zeros(round(seconds * rate))
    position, degree = round(min(0.1, seconds / 10) * rate), 2
    while position < len(phrase):
        degree = int(np.clip(degree + rng.choice([-2, -1, 1, 2]), 0, len(_SCALE) - 1))
        note = _note(_TONIC_HERTZ * 2 ** (_SCALE[degree] / 12), rng.choice([0.25, 0.35, 0.7]), rate, rng)
        phrase[position : position + len(note)] += note[: len(phrase) - position]
        position += len(note) + round(rng.choice([0.0, 0.02, 0.1, 0.4]) * rate)
    return (0.5 * phrase / (np.abs(phrase).max(initial=0) + 1e-12)).astype(np.float32)


def _note(hertz: float, seconds: float, rate: int, rng: np.random.Generator) -> np.ndarray:
    time = np.arange(round(seconds * rate)) / rate
    scoop = -1.2 * np.exp(-time / 0.04)
    vibrato = 0.35 * np.minimum(time / 0.4, 1) * np.sin(2 * np.pi * rng.uniform(5, 6) * time)
    phase = 2 * np.pi * np.cumsum(hertz * 2 ** ((scoop + vibrato) / 12)) / rate

    harmonics = np.arange(1, int(min(10_000, 0.45 * rate) / hertz))[:, None]
    formants, partials = _VOWELS[rng.integers(len(_VOWELS))], harmonics * hertz
    resonance = np.prod(formants**2 / np.abs(formants**2 - partials**2 + 1j * _BANDWIDTHS * partials), axis=1)
    voiced = ((resonance[:, None] + 0.05) / harmonics * np.sin(harmonics * phase)).sum(axis=0)

    hiss = scipy.signal.lfilter(
        *scipy.signal.butter(2, min(4000, 0.3 * rate), "high", fs=rate), rng.normal(size=len(time))
    )
    envelope = np.sin(np.pi / 2 * np.clip(np.minimum(time / 0.06, (seconds - time) / 0.06), 0, 1)) ** 2
    consonant = 0.15 * rng.integers(2) * np.exp(-(((time - 0.025) / 0.012) ** 2))
    return rng.uniform(0.6, 1) * (envelope * (voiced / voiced.std() + 0.004 * hiss) + consonant * hiss)
