"""Find the constant delay of a system's output. In doubt there is none: a false one would change an honest score."""

import numpy as np
import scipy.fft
import scipy.signal

from loudar_jax.evaluation.metrics import RATE, mel_levels, si_sdr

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
