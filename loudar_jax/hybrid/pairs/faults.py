"""Faults that are added to a take, each at about unit size: thumps, clicks and the mains."""

import numpy as np

from loudar_jax.effects.ambience import unit_rms
from loudar_jax.effects.filters import Audio, butterworth, run_sections


def thumps(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Plosives and knocks on the stand: decaying bursts of a low tone, or of low-passed noise."""
    result = np.zeros(samples, np.float32)
    for start in rng.integers(samples, size=rng.integers(1, 3 + 3 * samples // (2 * rate))):
        hertz, decay = rng.uniform(20, 95), rng.uniform(0.012, 0.09)
        seconds = np.arange(min(round(8 * decay * rate), samples - start)) / rate
        shape = np.sin(2 * np.pi * hertz * seconds * (1 - rng.uniform(0, 0.5) * seconds))
        if rng.random() < 0.45:
            noise = rng.standard_normal(len(seconds), np.float32)
            shape = unit_rms(run_sections(noise, butterworth(rate, "low_pass", 1.5 * hertz, 4)))
        swell = -np.expm1(-seconds / rng.uniform(1e-4, 5e-3))
        result[start : start + len(seconds)] += shape * swell * np.exp(-seconds / decay) * rng.uniform(0.3, 1)
    return result


def clicks(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Short bursts of noise, from a few scratches to a steady crackle."""
    result = np.zeros(samples, np.float32)
    for start in rng.integers(samples, size=round(2 ** rng.uniform(0, 6) * samples / rate)):
        length = min(round(2 ** rng.uniform(1, 6)), samples - start)
        burst = rng.standard_normal(length) * np.exp(-3 * np.arange(length) / length)
        result[start : start + length] += burst * 10 ** rng.uniform(-1.3, 0)
    return result


def mains(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Harmonics of the mains: hum where they fall off quickly, and buzz where they do not."""
    period = round(rate / rng.choice([50, 60, 100, 120]))
    harmonics = np.arange(1, period // 2)
    weights = rng.normal(size=(len(harmonics), 2)) @ [1, 1j] * harmonics ** -rng.uniform(0.2, 1.8)
    cycle = np.fft.irfft(np.r_[0, weights * (harmonics < 2 ** rng.uniform(2, 8))], period)
    return np.resize(unit_rms(cycle.astype(np.float32)), samples)
