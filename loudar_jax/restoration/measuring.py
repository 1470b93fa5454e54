"""What the prior took off a take. A network has no settings to read, so a model is fitted to its work:

    recording ≈ tone·result + level·(a tail of the result, with one decay time) + a noise floor

in the power of each STFT bin. Only sums are kept from segment to segment.
"""

import operator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from loudar_jax.codecs.sine_frames import short_spectra
from loudar_jax.restoration.findings import Finding
from loudar_jax.restoration.take.segments import Segment

HOP_SECONDS = 1024 / 48_000
REVERB_HERTZ = (300, 2500)  # a decay time is quoted for the middle of the spectrum
DECAYS, LEVELS_DB = np.geomspace(0.15, 8, 14), np.arange(-30.0, 10, 5)
PREDELAY_FRAMES = 2
MEAN_OVER_MEDIAN_DB = 1.6  # of the power in a tail's bin, which is exponential. The fit finds its median
OCTAVES = 125 * 2.0 ** np.arange(8)  # hertz
TONE_HERTZ = (250, 8000)  # beyond these, a change is of rumble or hiss
LEAST_FRAMES = 40
LEAST_TAIL_GAIN = 0.05  # nats a bin, over a tail that runs backwards in time, as that explains distortion equally well
LEAST_TONE_DB, LEAST_FLOOR_DROP_DB, FAINTEST_NOISE_DB = 3.0, 6.0, -50.0


class Sums(NamedTuple):
    """The statistics of the model, which add up over segments."""

    misfits: np.ndarray  # (forwards and backwards, decays, levels)
    bins: float
    octaves: np.ndarray  # (recording and result, octaves): the power where the result is strong
    floors: np.ndarray  # the recording's steady floor, what the result and its tail leave there, and the result's power


def _powers(audio: np.ndarray, hop: int) -> np.ndarray:
    """The spectrogram of the mid channel, or of the loudest channel where the channels cancel."""
    mid, loudest = audio.mean(axis=1), audio[:, audio.std(axis=0).argmax()]
    return np.abs(short_spectra(mid if mid.std() > 0.3 * loudest.std() else loudest, hop, tapered=True)[1:-2]) ** 2


def _tails(power: np.ndarray, decays: np.ndarray) -> np.ndarray:
    """Exponential tails of a spectrogram, (decays, frames, bins), each with the energy of its source."""
    kept = (10 ** (-6 * HOP_SECONDS / decays)).astype(np.float32)[:, None]
    tails = np.zeros((len(decays), *power.shape), np.float32)
    for frame in range(PREDELAY_FRAMES, len(power)):
        tails[:, frame] = kept * tails[:, frame - 1] + (1 - kept) * power[frame - PREDELAY_FRAMES]
    return tails


def _misfits(wet: np.ndarray, dry: np.ndarray, floor: np.ndarray, counted: np.ndarray) -> np.ndarray:
    logs, rest = np.log(wet[counted]), (dry + floor)[counted]
    levels = (10 ** (LEVELS_DB / 10)).astype(np.float32)[:, None]
    tails = _tails(dry, DECAYS)[:, counted]
    return np.array([np.abs(logs - np.log(rest + levels[..., None] * tail)).sum(axis=(1, 2)) for tail in tails])


def _is_tail(misfits: np.ndarray, bins: float) -> bool:
    """Whether a reverb tail explains the change. A best fit at the edge of the grid means some other effect."""
    forwards, backwards = misfits
    return bool(forwards[1:-1, 1:-1].min() == forwards.min() < backwards.min() - LEAST_TAIL_GAIN * bins)


def measure(recording: np.ndarray, result: np.ndarray, rate: int, skipped: int = 0) -> Sums | None:
    """Gather the statistics of one segment, (samples, channels), whose first `skipped` samples are only context."""
    hop = round(HOP_SECONDS * rate)
    if len(recording) < LEAST_FRAMES * hop:
        return None
    wet, dry = (ndimage.uniform_filter1d(_powers(x, hop), 3, axis=1).clip(0) for x in (recording, result))
    counted = (np.arange(len(wet)) >= skipped // hop) & (wet.sum(axis=1) > 1e-9 * wet.sum(axis=1).max())
    if not counted.any() or not dry.any():
        return None
    hertz, tiny = np.fft.rfftfreq(2 * hop, 1 / rate), np.float32(1e-7 * wet.mean())
    octave = np.clip(np.rint(np.log2(hertz.clip(1) / OCTAVES[0])).astype(int), 0, len(OCTAVES) - 1)
    strong = (dry > dry.mean(axis=0)) & (hertz > 0.7 * OCTAVES[0])
    octaves = np.stack([np.bincount(octave, np.sum(x * strong, axis=0), len(OCTAVES)) for x in (wet, dry)])
    wet, toned = wet + tiny, dry * ((octaves[0] + tiny) / (octaves[1] + tiny)).astype(np.float32)[octave]
    floor = np.quantile(wet[counted], 0.03, axis=0).astype(np.float32)

    middle = np.flatnonzero((hertz > REVERB_HERTZ[0]) & (hertz < REVERB_HERTZ[1]))[::2]
    ways = (slice(None), slice(None, None, -1))
    misfits = np.stack(
        [_misfits(wet[way][:, middle], toned[way][:, middle], floor[middle], counted[way]) for way in ways]
    )
    decay, level = np.unravel_index(misfits[0].argmin(), misfits[0].shape)
    is_reverb = _is_tail(misfits, counted.sum() * len(middle))
    explained = (toned + is_reverb * 10 ** (LEVELS_DB[level] / 10) * _tails(toned, DECAYS[[decay]])[0])[counted]
    quiet = explained <= np.quantile(explained, 0.2, axis=0)
    steady = [np.sum(np.sum(x * quiet, axis=0) / quiet.sum(axis=0)) for x in (wet[counted], explained)]
    floors = counted.sum() * np.array([*steady, dry[counted].sum(axis=1).mean()])
    return Sums(misfits, counted.sum() * len(middle), octaves, floors)


def added(one: Sums | None, other: Sums | None) -> Sums | None:
    return Sums._make(map(operator.add, one, other)) if one and other else one or other


def findings_of(sums: Sums, take: Segment, has_tail: bool) -> list[Finding]:
    """Report reverb, noise and tone. `has_tail` says that a stage has found reverb, and lacks only its figures."""
    found, forwards = [], sums.misfits[0]
    if has_tail or _is_tail(sums.misfits, sums.bins):
        fine = ndimage.zoom(forwards, 10, mode="nearest")
        decay, level = np.divide(np.unravel_index(fine.argmin(), fine.shape), np.subtract(fine.shape, 1))
        level_db = LEVELS_DB[0] + level * np.ptp(LEVELS_DB) + MEAN_OVER_MEDIAN_DB
        figures = {"decay_s": float(DECAYS[0] * (DECAYS[-1] / DECAYS[0]) ** decay)}
        found.append(Finding("reverb", "reverb", take, float(level_db), figures))
    floor, explained, power = sums.floors + 1e-30
    noise_db = 10 * np.log10(max(floor - explained, 1e-30) / power)
    if 10 * np.log10(floor / explained) > LEAST_FLOOR_DROP_DB and noise_db > FAINTEST_NOISE_DB:
        found.append(Finding("noise", "noise", take, float(noise_db), {}))
    wet, dry = sums.octaves + 1e-5 * sums.octaves.max()
    change_db = 10 * np.log10(dry / wet * wet.sum() / dry.sum())
    change_db *= (dry > 3e-4 * dry.max()) & (TONE_HERTZ[0] <= OCTAVES) & (TONE_HERTZ[1] >= OCTAVES)
    if abs(change_db[most := np.abs(change_db).argmax()]) > LEAST_TONE_DB:
        moved = np.sum(dry * (1 - 10 ** (-change_db / 20)) ** 2) / dry.sum()
        figures = {"change_db": float(change_db[most]), "hertz": float(OCTAVES[most])}
        found.append(Finding("tone", "tone", take, float(10 * np.log10(moved)), figures))
    return found
