"""Bring a system's output into time with its clean clip, and keep the part that both have.

A delay is removed only where it is certain, since a false one would change an honest score.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import fit_length, loudest_rms, mix_down, resample
from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.metrics import RATE, mel_levels, si_sdr

MOST_SECONDS, MOST_SHARE = 1.0, 0.25  # of a clip that an output may lack
_TAIL = 0.1  # what runs on under this share of the output's level is a tail or padding

LONGEST_SECONDS = 1.0
_SEARCHED, _SHORTEST, _FADE = 20 * RATE, RATE // 10, RATE // 20
# Times the correlation's median. Outputs with new phases reach 5 to 40, and amplifiers mostly over 25.
_SIGNIFICANT, _SHARP = 20, 6
_SAME_DB, _BETTER_DB = 15, 6  # the SI-SDR at which two waveforms are plainly one, and a plain gain in it
_SECOND_ARRIVAL = 0.25  # of the strongest arrival
_FILTER, _DIRECT = RATE // 200, RATE // 500  # how long a loudspeaker or filter holds sound back, at most and usually
_HOP, _RISE_FRAMES, _POOLED_BANDS, _RANGE_DB = RATE // 250, 6, 8, 50
_EDGE_FRAMES = 6  # whose windows reach past the file, so that its cut looks like an onset
# The correlation that a delay needs, and its lead over no delay. A room reaches one or the other.
_ONSET_MATCH, _ONSET_LEAD = 0.75, 0.25


class Take(NamedTuple):
    path: Path
    audio: np.ndarray  # (samples, channels)
    rate: int

    @property
    def seconds(self) -> float:
        return len(self.audio) / self.rate

    def mono(self) -> np.ndarray:
        """The take mixed down, at the metrics' sample rate."""
        return resample(mix_down(self.audio), self.rate, RATE)


class Aligned(NamedTuple):
    clean: Take  # the very one that was given, if the output has all of it
    output: Take
    note: str  # what was done, or "" for nothing


def read_take(path: Path) -> Take:
    return Take(path, *read_audio(path))


def without_delay(clean: Take, output: Take) -> tuple[Take, float]:
    """Shift the output into time with the clean clip. Also returns the seconds by which it was late."""
    late = find_delay(clean.mono(), output.mono(), output.rate)
    audio = output.audio[late:] if late >= 0 else np.pad(output.audio, [(-late, 0), (0, 0)])
    return output._replace(audio=audio), late / output.rate


def describe_delay(seconds: float) -> str:
    return f"is {1000 * abs(seconds):.2f} ms {'late' if seconds > 0 else 'early'}, and is moved into time"


def align(clean: Take, output: Take, remove_delay: bool = True) -> Aligned:
    """Shift and trim a pair to their common part. Raises if their lengths differ too much to be one clip."""
    lasts = output.seconds
    output, late = without_delay(clean, output) if remove_delay else (output, 0.0)
    start, stop = max(0.0, -late), min(clean.seconds, output.seconds)
    missing, surplus = clean.seconds - (stop - start), output.seconds - clean.seconds
    whole = round(clean.seconds * output.rate)
    if missing > min(MOST_SECONDS, MOST_SHARE * clean.seconds) or (
        surplus > min(MOST_SECONDS, clean.seconds) and _runs_on(output, whole)
    ):
        delayed = f", {1000 * abs(late):.0f} ms out of time," if late else ""
        raise LoudarError(
            f"{output.path}: lasts {lasts:.2f} s{delayed} where its clean clip lasts {clean.seconds:.2f} s: "
            "too large a mismatch to score. Check that it is the whole of the same clip, at the right sample rate."
        )
    done = [describe_delay(late)] if late else []
    rounding = 1.01 / min(clean.rate, output.rate)  # converting a rate can lose or gain a sample
    if surplus > rounding:
        done.append(f"runs {1000 * surplus:.2f} ms past its clean clip, and is cut")
    # At one rate nothing was rounded, so every missing sample counts.
    if start or missing > (rounding if clean.rate != output.rate else 0):
        done.append(f"lacks {1000 * missing:.2f} ms of its clean clip, so only {start:.3f} to {stop:.3f} s is scored")
        clean, output = (_part(take, start, stop, max(clean.rate, output.rate)) for take in (clean, output))
        if not clean.mono().any():
            raise LoudarError(f"{output.path}: has only a silent part of its clean clip. Check that it is whole.")
    else:
        output = output._replace(audio=fit_length(output.audio, whole))
    return Aligned(clean, output, f"{output.path}: {'; '.join(done)}." if done else "")


def _runs_on(output: Take, whole: int) -> bool:
    """Whether the output is still loud well after the clean clip's end."""
    late_half = output.audio[(whole + len(output.audio)) // 2 :]
    return loudest_rms(late_half, output.rate) > _TAIL * loudest_rms(output.audio[:whole], output.rate)


def _part(take: Take, start: float, stop: float, rate: int) -> Take:
    """Cut `start` to `stop` seconds at `rate`. Cut at their own rates, a pair would be a fraction of a sample apart."""
    first, last = round(start * rate), round(stop * rate)
    return Take(take.path, fit_length(resample(take.audio, take.rate, rate), last)[first:], rate)


def find_delay(clean: np.ndarray, output: np.ndarray, output_rate: int = RATE) -> int:
    """Samples at `output_rate` by which `output` is late, or early if negative. Both are given as mono at `RATE`."""
    start = max(0, min(int(np.argmax(np.abs(clean))) - _SEARCHED // 2, len(clean) - _SEARCHED))
    clean, output = (mono[start : start + _SEARCHED].astype(np.float64) for mono in (clean, output))
    shortest = min(len(clean), len(output))
    if shortest < _SHORTEST or not clean.any() or not output.any():
        return 0
    lag = _lag(clean, output, min(round(LONGEST_SECONDS * RATE), shortest // 2))
    samples = lag * output_rate / RATE
    # A gentle low-pass filter is much like a tiny delay, but seldom one of whole samples.
    return 0 if abs(lag) < RATE / 1000 and abs(samples - round(samples)) > 0.04 else round(samples)


def _lag(clean: np.ndarray, output: np.ndarray, reach: int) -> float:
    size = 2 * scipy.fft.next_fast_len((max(len(clean), len(output)) + reach) // 2 + 1, real=True)
    dry, wet = _spectrum(clean, size), _spectrum(output, size)
    # Whitened, or a held note would match itself at every period.
    white = _whitened(wet) * _whitened(dry).conj()
    strength, lags = _envelope(white), np.arange(-reach, reach + 1)
    best = int(lags[np.argmax(strength[lags])])
    lag = best + float(np.clip(_offset_of_peak(white, best), -0.5, 0.5))
    significant = strength[best] > _SIGNIFICANT * np.median(strength[lags])
    unmoved, moved = _likeness_db(clean, output, 0), _likeness_db(clean, output, best)
    if significant and abs(best) <= _FILTER:
        return lag if moved > unmoved and _is_pure_delay(dry, wet, lag) else 0.0
    if abs(best) > _FILTER and moved > max(_SAME_DB, unmoved + _BETTER_DB):
        return lag
    if unmoved > _SAME_DB:
        return 0.0
    if not significant:
        return _by_onsets(clean, output, reach)
    near = np.arange(-_DIRECT, _DIRECT + 1)
    in_time, own = strength[near].max() / strength[best], _envelope(np.abs(_whitened(dry)) ** 2)
    # An echo can be stronger than a direct sound that is in time. That is then a sharp peak at no lag, higher than the
    # clean clip's own repetitions would put there.
    sharp = strength[near].max() > _SHARP * np.median(strength[-4 * _FILTER :])
    if sharp and in_time > 0.03 + 2 * own[near - best].max() / own[0]:
        return 0.0
    if in_time < _SECOND_ARRIVAL:
        return lag
    rough = _by_onsets(clean, output, reach)
    return lag if rough and abs(rough - lag) < _FILTER else rough


def _likeness_db(clean: np.ndarray, output: np.ndarray, lag: int) -> float:
    clean, output = clean[max(0, -lag) :], output[max(0, lag) :]
    return si_sdr(clean[: len(output)], output[: len(clean)])


def _spectrum(mono: np.ndarray, size: int) -> np.ndarray:
    # Faded, or the cuts at the files' ends would match each other.
    return scipy.fft.rfft(mono * scipy.signal.windows.tukey(len(mono), 2 * _FADE / len(mono)), size)


def _whitened(spectrum: np.ndarray) -> np.ndarray:
    magnitude = np.abs(spectrum)
    return spectrum / (magnitude + 1e-4 * magnitude.max() + 1e-30)


def _envelope(cross: np.ndarray) -> np.ndarray:
    """The envelope of the cross-correlation at each lag, which ignores polarity."""
    return np.abs(scipy.fft.ifft(cross, 2 * len(cross) - 2))


def _advanced(cross: np.ndarray, lag: float) -> tuple[np.ndarray, np.ndarray]:
    radians = np.linspace(0, np.pi, len(cross))
    return cross * np.exp(1j * radians * lag), radians


def _offset_of_peak(cross: np.ndarray, lag: float) -> float:
    """Newton's step from `lag` to the correlation's nearest peak or trough."""
    turned, radians = _advanced(cross, lag)
    return float(-(radians @ turned.imag) / (radians**2 @ turned.real or np.inf))


def _is_pure_delay(dry: np.ndarray, wet: np.ndarray, lag: float) -> bool:
    """Whether the lag is the same in the bass as in the whole band. That of a filter changes with frequency."""
    cross = wet * dry.conj()
    likeness = abs(_advanced(cross, lag)[0].real.sum()) / (np.linalg.norm(dry) * np.linalg.norm(wet))
    return likeness > 0.7 and abs(_offset_of_peak(cross, lag)) < 0.02 * abs(lag)


def _by_onsets(clean: np.ndarray, output: np.ndarray, reach: int) -> float:
    """Estimate the delay in samples from onsets alone, for vocoders and codecs, which make new phases."""
    dry, wet = _rises(clean), _rises(output)
    lags = np.arange(-(reach // _HOP), reach // _HOP + 1)

    def correlation(late: np.ndarray, early: np.ndarray) -> np.ndarray:
        return scipy.signal.fftconvolve(late, early[::-1], axes=0).sum(axis=1)[lags + len(dry) - 1]

    # Over the frames that overlap at each lag, since a delay also costs an output some of the clip.
    energies = correlation(wet**2, np.ones_like(dry)) * correlation(np.ones_like(wet), dry**2)
    match = correlation(wet, dry) / np.sqrt(energies.clip(min=0.5 * energies.max() + 1e-20))
    found = match.max() > max(_ONSET_MATCH, match[lags == 0][0] + _ONSET_LEAD)
    return float(lags[np.argmax(match)] * _HOP) if found else 0.0


def _rises(mono: np.ndarray) -> np.ndarray:
    """The rise in each band's level over time. Decays are left out, since reverberation delays them."""
    # Wide bands, in which vibrato and new phases average out.
    powers = 10 ** (mel_levels(mono, _HOP)[_EDGE_FRAMES:-_EDGE_FRAMES] / 10)
    levels = 10 * np.log10(powers.reshape(len(powers), -1, _POOLED_BANDS).sum(axis=2))
    levels = levels.clip(min=levels.max() - _RANGE_DB)
    rises = (levels[_RISE_FRAMES:] - levels[:-_RISE_FRAMES]).clip(min=1)  # under 1 dB is a held note's ripple
    return rises - rises.mean(axis=0)
