"""Rooms, echoes and doubling. All are sends: the direct sound stays where and as it was."""

import math

import numpy as np
from scipy import fft, signal

from loudar_jax.codecs.sine_frames import overlap_add
from loudar_jax.effects.filters import (
    Audio,
    amplitude,
    butterworth,
    convolve,
    random_spectra,
    run_sections,
    without_denormals,
)

_EARLY_TAPS = 12


def room(
    audio: Audio,
    rate: int,
    level_db: float,
    decay_s: float,
    bass_ratio: float,
    damping_hz: float,
    predelay_ms: float,
    build_ms: float,
    early: float,
    low_cut_hz: float,
    high_cut_hz: float,
    ripple_db: float,
    seed: int,
) -> Audio:
    """Synthetic reverberation, whose energy is `level_db` from the direct sound's in the middle frequencies.

    It falls by 60 dB in `decay_s` there, `bass_ratio` times as slowly in the bass, and twice as fast at `damping_hz`.
    The tail swells over `build_ms`, and `early` is the share of the energy in discrete reflections.
    """
    start = round(predelay_ms * rate / 1000)
    if start >= len(audio):
        return audio
    rng, hop = np.random.default_rng(seed), 2 ** round(math.log2(rate / 190))
    freqs = np.maximum(fft.rfftfreq(2 * hop, 1 / rate), 20)
    octaves = np.log2(freqs / 20)
    uneven = np.interp(octaves, np.arange(12), rng.normal(size=12))
    decays = decay_s * bass_ratio ** (1 / (1 + (freqs / 300) ** 2)) / (1 + (freqs / damping_hz) ** 1.5)
    colour = amplitude(ripple_db) ** uneven / np.sqrt(
        (1 + (low_cut_hz / freqs) ** 4) * (1 + (freqs / high_cut_hz) ** 4)
    )
    middle = (freqs > 400) & (freqs < 2000)
    colour /= math.sqrt(np.mean(colour[middle] ** 2))

    # The tail ends 75 dB under the direct sound, or with the clip; its level never depends on that cut.
    seconds = decays.max() * max(75 + min(level_db, 0), 30) / 60 + build_ms / 1000
    times = np.arange(math.ceil(seconds * rate / hop) + 2, dtype=np.float32)[:, None] * (hop / rate)
    swell = -np.expm1(-(times + hop / rate / 4) * (1000 / build_ms))
    slopes = (-math.log(1000) / decays).astype(np.float32)
    energy = hop * np.mean(np.sum((swell * np.exp(times * slopes[middle])) ** 2, axis=0))
    frames = min(len(times), len(audio) // hop + 2)
    envelope = np.exp(np.maximum(times[:frames] * slopes, -20)) * swell[:frames]
    envelope *= (colour * math.sqrt((1 - early) / energy)).astype(np.float32)
    response = overlap_add(random_spectra(rng, frames, hop + 1) * envelope)

    if early:
        taps = _reflections(np.random.default_rng([seed, 1]), rate, decay_s) * math.sqrt(early)
        taps = run_sections(
            taps, butterworth(rate, "high_pass", low_cut_hz) + butterworth(rate, "low_pass", high_cut_hz)
        )
        response[: len(taps)] += taps[: len(response)]
    result = audio.copy()
    result[start:] += convolve(audio[: len(audio) - start], response * amplitude(level_db))
    return result


def _reflections(rng: np.random.Generator, rate: int, decay_s: float) -> Audio:
    """Sparse taps of unit energy. Longer decays belong to larger rooms, whose walls are further away."""
    span = round(rate * min(0.015 + 0.04 * decay_s, 0.09))
    taps = np.zeros(span + rate // 50, np.float32)
    places = rng.integers(0, span, _EARLY_TAPS)
    taps[places] = rng.normal(size=_EARLY_TAPS) * np.exp(-2 * places / span)
    return taps / np.linalg.norm(taps)


def echo(
    audio: Audio, rate: int, level_db: float, delay_ms: float, feedback: float, low_cut_hz: float, high_cut_hz: float
) -> Audio:
    """A feedback delay with its filters in the loop, so that each repeat is thinner and darker than the last."""
    delay = max(1, round(delay_ms * rate / 1000))
    sections = np.array(butterworth(rate, "high_pass", low_cut_hz) + butterworth(rate, "low_pass", high_cut_hz))
    source, repeats, state = without_denormals(audio), np.zeros(len(audio) + delay), np.zeros((2, 2))
    for start in range(0, len(audio) - delay, delay):
        now = slice(start, start + delay)
        block, state = signal.sosfilt(sections, source[now] + feedback * repeats[now], zi=state)
        repeats[start + delay : start + 2 * delay] = block
    return audio + repeats[: len(audio)].astype(np.float32) * amplitude(level_db)


def double(
    audio: Audio, rate: int, level_db: float, delay_ms: float, cents: float, speed_hz: float, voices: int, seed: int
) -> Audio:
    """Copies behind wandering delays, out of tune by up to `cents`: a doubler when slow, a chorus when fast."""
    rng, result = np.random.default_rng(seed), audio.copy()
    clock = np.arange(len(audio), dtype=np.int32)
    padded = np.pad(audio, (1, 1))
    for voice in range(voices):
        centre = delay_ms * rate / 1000 * (1 + voice * rng.uniform(0.3, 0.7))
        period = round(rate / (speed_hz * rng.uniform(0.8, 1.25)))
        turn = 2 * math.pi / period
        depth = min((2 ** (cents / 1200) - 1) / turn, 0.9 * centre)
        # One period, repeated: float32 cannot hold the phase of a long clip.
        cycle = np.sin(clock[:period].astype(np.float32) * turn + rng.uniform(0, 2 * math.pi))
        lag = np.resize(centre + depth * cycle, len(audio))
        whole = np.floor(lag)
        places = clock - whole.astype(np.int32)
        earlier, later = padded.take(places, mode="clip"), padded.take(places + 1, mode="clip")
        result += (later + (lag - whole) * (earlier - later)) * (amplitude(level_db) / math.sqrt(voices))
    return result
