"""Undo what flattened a waveform's peaks: a curve or a plateau, and the coupling capacitor that may follow it.

It works at the recording's own rate, since resampling hides a plateau. It is NumPy, so no rate costs a compilation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loudar_jax.repair.clipping import Plateau, find_plateau, redraw
from loudar_jax.repair.curve import Curve, fit_curve, straight

SURE_EXCESS, LEAST_EXCESS = 15.0, 4.0  # between these, a plateau may be the flat end of a smooth curve
LEAST_EVIDENCE = 0.1  # dry takes stay under 0.03
STEEPEST = 12.0  # where the inverse's slope is this many times its mean, it would amplify only noise
_CUTOFFS = np.geomspace(2, 100, 10)  # hertz
_LEAK_HERTZ = 0.1


class Peaks(NamedTuple):
    audio: np.ndarray
    curve: Curve | None  # as far as it was inverted; None where nothing was found
    redrawn: float  # the share of samples that were beyond that
    flat_ends: tuple[bool, bool] = (False, False)  # whether any were, at the bottom and at the top


class _Finding(NamedTuple):
    audio: np.ndarray
    curve: Curve
    sides: tuple[Plateau, Plateau]

    @property
    def excess(self) -> float:
        return max(side.excess for side in self.sides)


def restore_peaks(mono: np.ndarray, rate: int, clipping: bool = True, curve: bool = True) -> Peaks:
    """Gives `mono` itself back where it finds neither fault."""
    found = plain = _examine(mono, rate, curve)
    if curve and plain.excess < SURE_EXCESS and (cutoff := _coupling_cutoff(mono, rate)):
        other = _examine(_uncoupler(mono, rate)(cutoff), rate, curve)
        likelier = other.curve.evidence > max(LEAST_EVIDENCE, plain.curve.evidence + LEAST_EVIDENCE / 2)
        found = other if likelier or other.excess > max(10, 2 * plain.excess) else plain
    bent = found.curve.evidence >= LEAST_EVIDENCE
    wet, dry, _ = found.curve if bent else straight(found.audio)
    if bent:
        top, bottom = _steep_from(wet, dry), _steep_from(-wet[::-1], -dry[::-1])
    else:
        top, bottom = _edges(found.sides) if clipping else (np.inf, np.inf)
        if min(top, bottom) == np.inf:
            return Peaks(mono, None, 0.0)
    over, under = found.audio > top, found.audio < -bottom
    audio = np.interp(np.clip(found.audio, -bottom, top), wet, dry).astype(np.float32)
    if over.any() or under.any():
        audio = redraw(audio, rate, over, under)
    if found is not plain:  # undoing a high pass lets the waveform drift
        from scipy import signal

        audio = signal.sosfiltfilt(signal.butter(2, 20, "highpass", fs=rate, output="sos"), audio).astype(np.float32)
    # A curve's gain cannot be known, whereas clipping left the quiet samples as they were.
    gain = float(mono.std() / audio.std()) if bent else 1.0
    kept = np.clip(wet, -bottom, top)
    shown = Curve(kept, gain * np.interp(kept, wet, dry), found.curve.evidence)
    return Peaks(gain * audio, shown, float(np.mean(over | under)), (bool(under.any()), bool(over.any())))


def _examine(mono: np.ndarray, rate: int, curve: bool) -> _Finding:
    found = _Finding(mono, straight(mono), (find_plateau(mono), find_plateau(-mono)))
    return found._replace(curve=fit_curve(mono, rate)) if curve and found.excess < SURE_EXCESS else found


def _edges(sides: tuple[Plateau, Plateau]) -> tuple[float, float]:
    """A clear plateau lends its evidence to a faint one at the same height on the other side."""
    symmetric = abs(sides[0].edge - sides[1].edge) < 0.05 * min(side.edge for side in sides)
    top, bottom = (side.edge if (max(sides) if symmetric else side).excess > LEAST_EXCESS else np.inf for side in sides)
    return top, bottom


def _steep_from(wet: np.ndarray, dry: np.ndarray) -> float:
    steep = (np.diff(dry) * wet[1:] > STEEPEST * dry[1:] * np.diff(wet)) & (wet[:-1] > 0.3 * wet[-1])
    return float(wet[:-1][steep].min(initial=np.inf))


def _uncoupler(mono: np.ndarray, rate: int) -> Callable[[float], np.ndarray]:
    """From a cutoff to the audio before that high pass: itself plus a leaky sum. scipy.signal is slow to import."""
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

    def scatter(cutoff: float) -> float:
        audio = uncoupled(cutoff)[::2] if cutoff else loudest[::2]
        if audio.std() > 1.5 * spread.max():  # it has become rumble
            return 0.0
        steps = np.abs(np.rint((audio - audio.mean()) * (40 / (audio.std() + 1e-30))).astype(int) + 200)
        counts = np.bincount(steps, minlength=400).astype(float)
        return -float(np.sum(counts[:176] ** 2) + np.sum(counts[225:] ** 2))

    scatters = [scatter(cutoff) for cutoff in _CUTOFFS]
    best = _CUTOFFS[np.argmin(scatters)]
    if min(scatters) >= 1.1 * scatter(0):
        return 0.0
    from scipy import optimize

    return float(optimize.minimize_scalar(scatter, bounds=(best / 1.55, best * 1.55), options={"maxiter": 10}).x)
