"""Undo what flattened a waveform's peaks: a curve or a plateau, and the coupling capacitor that may follow it.

It works at the recording's own rate, since resampling hides a plateau. It is NumPy, so no rate costs a compilation.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from loudar_jax.inverses.repairs.clipping import Plateau, declip, find_plateau, find_soft_plateau
from loudar_jax.inverses.repairs.curve import KNOTS, Curve, fit_curve, inverts_cleanly, straight

# Under the first, a plateau may be the flat end of a smooth curve. Over the second, it outweighs a doubtful curve.
SURE_EXCESS, CLEAR_EXCESS, LEAST_EXCESS = 100.0, 15.0, 4.0
CLEAR_SOFT_EXCESS, LEAST_SOFT_EXCESS = 1.4, 1.2  # of a soft plateau: on one side, and then on the other
LEAST_GROWTH = 1.08  # of declipped peaks. Those of dry takes stay under 1
LEAST_EVIDENCE = 0.15  # real dry takes stay under 0.03, and a synthesised sawtooth voice near 0.1
STEEPEST = 12.0  # where the inverse's slope is this many times its mean, it would amplify only noise
RIM = 0.95  # of the peak
SAME_HEIGHT = 0.05  # the share by which the two plateaus of symmetric clipping may differ
MOST_RUMBLE = 1.5  # in RMS: undoing a high pass that raises the level by more has only amplified rumble
LEAST_LEVELLING = 1.1  # the factor by which undoing a high pass must sharpen the histogram of the peaks
_USUAL_CUTOFFS = (6.0, 12.0, 24.0)
_CUTOFFS = np.geomspace(2, 100, 10)  # hertz
_LEAK_HERTZ = 0.1


class Peaks(NamedTuple):
    audio: np.ndarray
    curve: Curve | None  # as far as it was inverted; None where nothing was found
    declipped: float  # the share of samples that were beyond that
    flat_ends: tuple[bool, bool] = (False, False)  # whether any were, at the bottom and at the top


class _Finding(NamedTuple):
    audio: np.ndarray
    curve: Curve
    sides: tuple[Plateau, Plateau]
    cutoff: float = 0.0  # of the high pass that was undone first

    @property
    def excess(self) -> float:
        return max(side.excess for side in self.sides)


def restore_peaks(mono: np.ndarray, rate: int, clipping: bool = True, curve: bool = True, knots: int = KNOTS) -> Peaks:
    """Declip, or invert a saturating curve with up to `knots` knots. Returns `mono` itself if it has neither fault."""
    found = _examine(mono, rate, curve)
    if curve and found.excess < SURE_EXCESS:
        found = _behind_a_capacitor(found, rate)
    bent = found.curve.evidence >= LEAST_EVIDENCE
    clean = bent and inverts_cleanly(found.audio, found.curve, rate)
    if clean and knots != KNOTS:
        found = _refined(mono, rate, found, knots)
    peaks: Peaks | None
    if clean or (bent and found.excess < CLEAR_EXCESS):
        peaks = _straightened(found, rate, clean, mono.std())
    else:
        peaks = _declipped(found, rate) if clipping else None
    if peaks is None:
        return Peaks(mono, None, 0.0)
    return peaks._replace(audio=_without_drift(peaks.audio, rate)) if found.cutoff else peaks


def _refined(mono: np.ndarray, rate: int, found: _Finding, knots: int) -> _Finding:
    """Refit the curve with more knots, and search for the cutoff to a few percent, as a sharp knee needs both."""
    uncoupled = _uncoupler(mono, rate)

    @cache
    def fitted(cutoff: float) -> _Finding:
        audio = uncoupled(cutoff) if cutoff else mono
        return found._replace(audio=audio, curve=fit_curve(audio, rate, knots), cutoff=cutoff)

    best = found.cutoff
    for step in 1.16, 1.06, 1.02:
        best = max(best, best / step, best * step, key=lambda cutoff: fitted(cutoff).curve.evidence)
    return fitted(best) if inverts_cleanly(fitted(best).audio, fitted(best).curve, rate) else found


def _straightened(found: _Finding, rate: int, clean: bool, level: float) -> Peaks:
    """Invert the fitted curve. Its gain cannot be known, so the result is scaled to the recording's `level`."""
    wet, dry, evidence = found.curve
    limits = _invertible_to(wet, dry, clean), _invertible_to(-wet[::-1], -dry[::-1], clean)
    peaks = _inverted(found.audio, rate, found.curve, *limits)
    assert peaks.curve
    gain = float(level / peaks.audio.std())
    return peaks._replace(audio=gain * peaks.audio, curve=Curve(peaks.curve.wet, gain * peaks.curve.dry, evidence))


def _declipped(found: _Finding, rate: int) -> Peaks | None:
    """Confirm a soft plateau by declipping it: that raises clipped peaks, but lowers those of a steady note."""
    audio, line = found.audio, straight(found.audio)
    plateaus = find_soft_plateau(audio), find_soft_plateau(-audio)
    if found.excess < 2 * LEAST_EXCESS and max(plateaus).excess > CLEAR_SOFT_EXCESS:
        top, bottom = (each.edge if each.excess > LEAST_SOFT_EXCESS else np.inf for each in plateaus)
        seconds = np.split(audio, range(rate, len(audio), rate))
        worst = max(seconds, key=lambda second: np.sum((second > top) | (second < -bottom)))
        promising = len(seconds) == 1 or _grown(worst, rate, line, top, bottom)  # one second rules most takes out
        if promising and (peaks := _grown(audio, rate, line, top, bottom)):
            return peaks
    top, bottom = _edges(found.sides)
    return _inverted(audio, rate, line, top, bottom) if min(top, bottom) < np.inf else None


def _grown(mono: np.ndarray, rate: int, line: Curve, top: float, bottom: float) -> Peaks | None:
    """Declip, and return the result only if the peaks came out higher."""
    peaks, beyond = _inverted(mono, rate, line, top, bottom), (mono > top) | (mono < -bottom)
    return peaks if np.linalg.norm(peaks.audio[beyond]) > LEAST_GROWTH * np.linalg.norm(mono[beyond]) else None


def _inverted(mono: np.ndarray, rate: int, curve: Curve, top: float, bottom: float) -> Peaks:
    """Apply the curve's inverse from −`bottom` to `top`, and declip the samples beyond."""
    over, under = mono > top, mono < -bottom
    audio = np.interp(np.clip(mono, -bottom, top), curve.wet, curve.dry).astype(np.float32)
    if over.any() or under.any():
        audio = declip(audio, rate, over, under)
    kept = np.clip(curve.wet, -bottom, top)
    shown = Curve(kept, np.interp(kept, curve.wet, curve.dry), curve.evidence)
    return Peaks(audio, shown, float(np.mean(over | under)), (bool(under.any()), bool(over.any())))


def _without_drift(audio: np.ndarray, rate: int) -> np.ndarray:
    """Remove the slow drift that undoing a high pass leaves."""
    from scipy import signal

    return signal.sosfiltfilt(signal.butter(2, 20, "highpass", fs=rate, output="sos"), audio).astype(np.float32)


def _examine(mono: np.ndarray, rate: int, curve: bool) -> _Finding:
    found = _Finding(mono, straight(mono), (find_plateau(mono), find_plateau(-mono)))
    return found._replace(curve=fit_curve(mono, rate)) if curve and found.excess < SURE_EXCESS else found


def _behind_a_capacitor(plain: _Finding, rate: int) -> _Finding:
    """Try undoing a high pass before the fit, and keep that if it is likelier. Clean audio skips the search."""
    cutoffs = [_coupling_cutoff(plain.audio, rate), *_USUAL_CUTOFFS * (plain.curve.evidence >= LEAST_EVIDENCE)]
    if not any(cutoffs):
        return plain
    uncoupled = _uncoupler(plain.audio, rate)
    others = [_examine(uncoupled(cutoff), rate, True)._replace(cutoff=cutoff) for cutoff in cutoffs if cutoff]
    flattest, likeliest = max(others, key=lambda one: one.excess), max(others, key=lambda one: one.curve.evidence)
    if flattest.excess >= SURE_EXCESS:
        return flattest
    if likeliest.curve.evidence > max(LEAST_EVIDENCE, plain.curve.evidence + LEAST_EVIDENCE / 3):
        return likeliest
    return flattest if flattest.excess > max(10, 2 * plain.excess) else plain


def _edges(sides: tuple[Plateau, Plateau]) -> tuple[float, float]:
    """The clipping levels, top and bottom. A faint plateau counts if the other side has a clear one as high."""
    symmetric = abs(sides[0].edge - sides[1].edge) < SAME_HEIGHT * min(side.edge for side in sides)
    top, bottom = (side.edge if (max(sides) if symmetric else side).excess > LEAST_EXCESS else np.inf for side in sides)
    return top, bottom


def _invertible_to(wet: np.ndarray, dry: np.ndarray, clean: bool) -> float:
    """The amplitude at which the inverse gets too steep: at least the rim if it is `clean`, else at most that."""
    steep = (np.diff(dry) * wet[1:] > STEEPEST * dry[1:] * np.diff(wet)) & (wet[:-1] > 0.3 * wet[-1])
    return float((max if clean else min)(wet[:-1][steep].min(initial=np.inf), RIM * wet[-1]))


def _uncoupler(mono: np.ndarray, rate: int) -> Callable[[float], np.ndarray]:
    """Make a function that undoes a first-order high pass, given its cutoff. It avoids scipy.signal's slow import."""
    mono, leak = mono - mono.mean(), np.exp(np.arange(len(mono)) * (-2 * np.pi * _LEAK_HERTZ / rate))
    total = (leak * np.cumsum(mono / leak) - mono).astype(np.float32)
    return lambda cutoff: mono + total * np.float32(1 - np.exp(-2 * np.pi * (cutoff - _LEAK_HERTZ) / rate))


def _coupling_cutoff(mono: np.ndarray, rate: int) -> float:
    """The high pass whose inverse best levels the tilted tops of the waveform, or 0 if none does."""
    seconds = mono[: len(mono) // rate * rate].reshape(-1, rate)
    if not len(seconds) or not (spread := seconds.std(axis=1)).any():
        return 0.0
    loudest = seconds[spread.argmax()]
    uncoupled = _uncoupler(loudest, rate)

    @cache
    def scatter(cutoff: float) -> float:
        audio = uncoupled(cutoff)[::2] if cutoff else loudest[::2]
        if audio.std() > MOST_RUMBLE * spread.max():
            return 0.0
        steps = np.abs(np.rint((audio - audio.mean()) * (40 / (audio.std() + 1e-30))).astype(int) + 200)
        counts = np.bincount(steps, minlength=400).astype(float)
        return -float(np.sum(counts[:176] ** 2) + np.sum(counts[225:] ** 2))

    scatters = [scatter(cutoff) for cutoff in _CUTOFFS]
    best = _CUTOFFS[np.argmin(scatters)]
    if min(scatters) >= LEAST_LEVELLING * scatter(0):
        return 0.0
    for step in 1.25, 1.11, 1.05, 1.025, 1.012:  # scipy.optimize takes longer to import than a short clip to restore
        best = min(best / step, best, best * step, key=scatter)
    return float(best)
