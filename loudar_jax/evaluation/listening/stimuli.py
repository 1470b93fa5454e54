"""The signals of one trial, made alike in everything but what is being rated."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyloudnorm

from loudar_jax.audio.resampling import fit_length, resample
from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.alignment import Take, describe_delay, read_take, without_delay
from loudar_jax.evaluation.listening.ratings import REFERENCE

RATE = 48_000
CHANNELS = 2  # webMUSHRA plays a mono file in the left ear only
LUFS, PEAK_DB = -23.0, -1.0
SHORTEST_SECONDS, LONGEST_SECONDS = 0.5, 12
_FADE_SECONDS = 0.01


class Stimuli(NamedTuple):
    audio: dict[str, np.ndarray]
    rate: int
    start_seconds: float
    lufs: float


def match_stimuli(sources: Mapping[str, Path], notify: Callable[[str], None], remove_delay: bool = True) -> Stimuli:
    """Give a trial's signals one loudness, and the one rate, length and channel count that webMUSHRA requires."""
    takes = {name: _read(path) for name, path in sources.items()}
    # Listeners switch between the signals while they play, so a jump in time would give a system away.
    for name in [name for name in takes if remove_delay and name != REFERENCE]:
        takes[name], late = without_delay(takes[REFERENCE], takes[name])
        if late:
            notify(f"{sources[name]}: {describe_delay(late)}.")
    signals = {name: resample(take.audio, take.rate, RATE) for name, take in takes.items()}
    length = len(signals[REFERENCE])
    if length < SHORTEST_SECONDS * RATE:
        raise LoudarError(f"{sources[REFERENCE]}: is under {SHORTEST_SECONDS} s, too short to rate. Remove it.")
    start, kept = _fullest_excerpt(signals[REFERENCE])
    if kept < length:
        notify(f"{sources[REFERENCE]}: only {LONGEST_SECONDS} s are played, from {start / RATE:.1f} s.")
    from_edge = np.minimum(np.arange(kept), np.arange(kept)[::-1])
    fade = np.minimum(from_edge / (_FADE_SECONDS * RATE), 1)[:, None]
    for name, signal in signals.items():
        if len(signal) < start + kept - _FADE_SECONDS * RATE:
            notify(f"{sources[name]}: is shorter than its clean clip, and is padded with silence.")
        # Channels first: a mono clip on two channels is 3 LU louder.
        excerpt = np.broadcast_to(fit_length(signal[start:], kept) * fade, (kept, CHANNELS))
        signals[name] = _at_loudness(excerpt, sources[name])
    peak = max(np.abs(signal).max() for signal in signals.values())
    gain_db = min(0.0, PEAK_DB - 20 * float(np.log10(peak)))
    matched = {name: signal * 10 ** (gain_db / 20) for name, signal in signals.items()}
    return Stimuli(matched, RATE, start / RATE, LUFS + gain_db)


def _read(path: Path) -> Take:
    take = read_take(path)
    if take.audio.shape[1] > CHANNELS:
        raise LoudarError(f"{path}: has {take.audio.shape[1]} channels. Mix it down to mono or stereo.")
    return take


def _fullest_excerpt(audio: np.ndarray) -> tuple[int, int]:
    """The start and length of the allowed stretch with the most energy."""
    kept = min(len(audio), LONGEST_SECONDS * RATE)
    energy = np.concatenate([[0], np.cumsum(np.square(audio, dtype=np.float64).sum(axis=1))])
    return int(np.argmax(energy[kept:] - energy[:-kept])), kept


def _at_loudness(audio: np.ndarray, path: Path) -> np.ndarray:
    # From full scale, since the meter ignores whatever is under −70 LUFS.
    audio = audio / (np.abs(audio).max() or 1.0)
    loudness = pyloudnorm.Meter(RATE).integrated_loudness(audio)
    if not np.isfinite(loudness):
        raise LoudarError(f"{path}: is silent, so its loudness cannot be matched. Replace it, or remove the clip.")
    return audio * 10 ** ((LUFS - loudness) / 20)
