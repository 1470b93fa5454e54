"""Cancel discrete echoes by sparse linear prediction, at 48 kHz.

The dry sound is taken as Gaussian, with a variance for each STFT bin. EM alternates between those variances and the
filter `echo = Σ a_k(f)·wet(t − τ_k) + b_k(f)·echo(t − τ_k)`, as in WPE, but with a few long delays. With both terms one
tap fits a delay of any feedback. A delay is exact to the sample, or else is followed as it wanders.

`is_played` tells an echo from music that repeats itself: a loop, or a sampled note that a sequencer plays again.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import soxr
from scipy import ndimage

from loudar_jax.codecs.mel import triangles
from loudar_jax.codecs.sine_frames import overlap_add, short_spectra
from loudar_jax.inverses.likelihood import power
from loudar_jax.inverses.repairs.lags import SHORTEST, steady_lag, wandering_lags

HOP, TAPS = 512, 4
ROUNDS, LEAST_PROGRESS = 24, 1e-3  # of EM, for each tap added
PATIENCE = 20  # a tap is given up once this many rounds at its last pace would not make it win
KNOTS = 20  # of a tap's frequency response
FLOOR = 1e-6  # of the variance, relative to the loudest bin's mean
LOUDEST_ECHO = 0.75  # of its source's power
LEAST_GAIN = 0.01  # in log-likelihood per bin
STIFFNESS = 30.0  # against the bending of a wandering delay, per sample² and frame
WANDERING_PRICE = 8  # times `LEAST_GAIN`, for a delay that is free at every frame
FIRST_DOUBT = 0.2  # of a tap's source power, added to the variance and halved in each round
RIDGE = 20  # the prior precision of a tap's response, which silences it in bands that hold nothing
_RADIANS = np.linspace(0, np.pi, HOP + 1, dtype=np.float32)

Lag = int | np.ndarray  # in samples: steady, or at each frame

BLOCK_FRAMES = 12  # a block lasts 128 ms
LEAST_NEW = 0.04  # of the energy. A lossy codec leaves less than that of a loop unexplained
NEW_FOR_MISSING = 4.0  # the fit of a true echo errs too, but beside far more new sound
AUDIBLE = 0.003  # of the loudest block's energy
DOUBT = 0.04  # a block counts if chance moves its gain by less than about 0.2
MOST_GAIN_ERROR = 0.6  # three times that: a block whose gain is further from one lacks the echo, or has it twice
NEW_NOTE_RISE = 1.5  # in power, over the quietest block so far. Until such a rise, the first note is ringing on


class Echoes(NamedTuple):
    dry: np.ndarray
    lags: list[Lag]


class _Fit(NamedTuple):
    dry: np.ndarray  # (frames, bins)
    lags: list[Lag]
    cost: float


def cancel_echoes(mono: np.ndarray) -> Echoes:
    """Find and subtract up to `TAPS` echoes. Returns `mono` itself if none is evident."""
    if len(mono) < 2 * SHORTEST or not (scale := np.abs(mono).max()):
        return Echoes(mono, [])
    problem = _Problem((mono / scale).astype(np.float32))
    white = problem.whitened(problem.wet)
    fit = _Fit(problem.wet, [], problem.cost(problem.wet))
    while len(fit.lags) < TAPS:
        rest = problem.whitened(fit.dry) if fit.lags else white
        lag = steady_lag(rest, white, [float(np.mean(each)) for each in fit.lags])
        best = problem.with_tap(fit, lag, best=fit) if lag else fit
        for path in () if fit.lags else wandering_lags(white):
            best = problem.with_tap(fit, np.interp(np.arange(len(fit.dry)) * HOP, *path), best=best)
        if best is fit:
            break
        fit = best
    return Echoes(mono - scale * problem.audio(problem.wet - fit.dry), fit.lags) if fit.lags else Echoes(mono, [])


def _price(lags: list[Lag]) -> float:
    """The log-likelihood that these taps must gain to be accepted. A wandering one must gain more."""
    return LEAST_GAIN * sum(1 if isinstance(lag, int) else WANDERING_PRICE for lag in lags)


class _Problem:
    def __init__(self, signal: np.ndarray) -> None:
        self.signal, self.wet = signal, _spectra(signal)
        self.floor = FLOOR * power(self.wet).mean(axis=0).max() + np.float32(1e-20)
        self.audible = np.sum(self.variance(self.wet) > 10 * self.floor) + 1

    def audio(self, spectra: np.ndarray) -> np.ndarray:
        return overlap_add(spectra, tapered=True)[: len(self.signal)]

    def variance(self, dry: np.ndarray) -> np.ndarray:
        powers = np.pad(power(dry), ((0, 0), (1, 1)), mode="edge")
        return (powers[:, :-2] + 2 * powers[:, 1:-1] + powers[:, 2:]) / 4 + self.floor

    def whitened(self, spectra: np.ndarray) -> np.ndarray:
        return self.audio(spectra / np.sqrt(self.variance(spectra)))

    def cost(self, dry: np.ndarray) -> float:
        return float(np.log(self.variance(dry)).sum(dtype=float) / self.audible)

    def with_tap(self, fit: _Fit, lag: Lag, best: _Fit) -> _Fit:
        """Refit with one more tap. Returns `best` instead if the tap is no echo, or explains less than that does."""
        lags, dry, wanders = [*fit.lags, lag], fit.dry, not isinstance(lag, int)
        sources = [_delayed(self.signal, each) for each in lags]
        costs, goal = [fit.cost], best.cost + _price(best.lags) - _price(lags)
        while len(costs) < 10 or (len(costs) <= ROUNDS and costs[-3] - costs[-1] > 2 * LEAST_PROGRESS):
            # At first the echo is unknown, and a rest in which its own echo is missing must not veto the tap.
            doubt = 0.5 ** len(costs) * FIRST_DOUBT * power(sources[-1])
            echo, weights = self.audio(self.wet - dry), 1 / (self.variance(dry) + doubt * (len(costs) < 8))
            predicted = _predict(self.wet, np.stack([*sources, *(_delayed(echo, each) for each in lags)]), weights)
            costs.append(self.cost(dry := self.wet - predicted))
            pace = min(costs[-2], costs[0]) - costs[-1]
            if len(costs) > 2 and costs[-1] - PATIENCE * pace > goal:
                return best
            if wanders:
                lags[-1] = _followed(np.asarray(lags[-1]), predicted, dry, 1 / self.variance(dry))
                sources[-1] = _delayed(self.signal, lags[-1])
        # A copy as loud as its source is a loop or a synthesiser's steady tone, and belongs to the music.
        quieter = power(fit.dry - dry).sum() < LOUDEST_ECHO * power(sources[-1]).sum()
        return _Fit(dry, lags, costs[-1]) if quieter and costs[-1] < goal else best


def _spectra(audio: np.ndarray) -> np.ndarray:
    return short_spectra(audio, HOP, tapered=True)


def _delayed(audio: np.ndarray, lag: Lag) -> np.ndarray:
    if isinstance(lag, int):
        return _spectra(np.pad(audio, (lag, 0))[: len(audio)])
    fine, clock = soxr.resample(audio, 1, 4, "LQ"), np.arange(len(audio))
    places = 4 * (clock - np.interp(clock, np.arange(len(lag)) * HOP, lag))
    whole = places.astype(np.int32)
    before, after = fine.take(whole, mode="clip"), fine.take(whole + 1, mode="clip")
    return _spectra((before + (places - whole).astype(np.float32) * (after - before)) * (places >= 0))


@cache
def _knots() -> np.ndarray:
    """(knots, bins): triangles that widen with frequency."""
    return triangles(np.arange(HOP + 1), np.geomspace(4, HOP + 4, KNOTS) - 4)


def _predict(wet: np.ndarray, delayed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least squares for the taps' responses, pooled over neighbouring bins."""
    by_bin = np.ascontiguousarray(delayed.transpose(2, 0, 1))
    weighted = by_bin.conj() * weights.T[:, None]
    normal = np.tensordot(_knots(), weighted @ by_bin.swapaxes(1, 2), 1)
    target = np.tensordot(_knots(), weighted @ np.ascontiguousarray(wet.T)[..., None], 1)
    responses = np.linalg.solve(normal + RIDGE * np.eye(len(delayed)), target)[..., 0]
    return ((responses.T @ _knots()).astype(np.complex64)[:, None] * delayed).sum(axis=0)


def _followed(lag: np.ndarray, predicted: np.ndarray, dry: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A Gauss–Newton step on the delay at each frame, under a penalty on its second differences."""
    from scipy import linalg  # few takes get here

    slope = 2 * ((dry * predicted.conj()).imag * weights) @ _RADIANS
    curvature = 2 * (power(predicted) * weights) @ _RADIANS**2 + 1e-3
    bands = STIFFNESS * np.repeat([[1.0], [-4.0], [6.0]], len(lag), axis=1)
    bands[1, [1, -1]], bands[2, [0, 1, -2, -1]] = -2 * STIFFNESS, STIFFNESS * np.array([1, 5, 5, 1])
    bands[2] += curvature
    return linalg.solveh_banded(bands, curvature * lag - 1.5 * slope)


def _in_blocks(values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values.sum(axis=1, dtype=np.float64), np.arange(0, len(values), BLOCK_FRAMES))


def _new_share(wet: np.ndarray, dry: np.ndarray, lag: int) -> float:
    """The share of the energy that is neither a copy of what came `lag` before, nor the first note ringing on."""
    start = int(np.argmax(np.abs(wet) > 0.1 * np.abs(wet).max())) + lag
    if start >= len(wet):
        return 0.0
    now, earlier = short_spectra(wet[start:], HOP), short_spectra(wet[start - lag : -lag], HOP)
    energy, source = _in_blocks(np.abs(now) ** 2), _in_blocks(np.abs(earlier) ** 2)
    new = energy - _in_blocks((now * earlier.conj()).real) ** 2 / (source + 1e-30)
    left = _in_blocks(np.abs(short_spectra(dry[start:], HOP)) ** 2)
    has_risen = np.logical_or.accumulate(left > NEW_NOTE_RISE * np.minimum.accumulate(left))
    return float(np.sum(new * has_risen) / np.sum(np.abs(short_spectra(wet, HOP)) ** 2))


def _missing_share(wet: np.ndarray, echo: np.ndarray) -> float:
    """The share of the predicted echo's blocks that the recording lacks, or has at about twice the level."""
    heard, predicted = short_spectra(wet, HOP), short_spectra(echo, HOP)
    expected, rest = np.abs(predicted) ** 2, np.abs(heard - predicted) ** 2
    weights = 1 / (ndimage.uniform_filter(rest, 3) + expected + 1e-6 * expected.mean() + 1e-30)
    information, energies = _in_blocks(expected * weights) + 1e-30, _in_blocks(expected)
    gains = _in_blocks((heard * predicted.conj()).real * weights) / information
    counted = (energies > AUDIBLE * energies.max()) & (information * DOUBT > 1)
    return float(np.sum(counted * (np.abs(gains - 1) > MOST_GAIN_ERROR)) / max(counted.sum(), 1))


def is_played(wet: np.ndarray, dry: np.ndarray, lags: list[int]) -> bool:
    """Whether what was cancelled may be the music. A true echo lies under new sound, and follows every note."""
    return min(_new_share(wet, dry, lag) for lag in lags) < LEAST_NEW + NEW_FOR_MISSING * _missing_share(wet, wet - dry)
