"""Fit the inverse of a saturating curve to one recording, by maximum likelihood.

The dry sound is taken as Gaussian, with a variance for each STFT bin. Distortion fills the bins between its harmonics,
so the inverse that empties them is the likeliest. EM alternates between the variances and the curve, whose M-step is
convex: the inverse is linear in its weights, and its log slope is the Jacobian.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

KNOTS = 12  # on each side of zero, closer together towards the peak
FRAMES, WINDOW_SECONDS = 28, 0.046  # this many, spread over the louder two thirds, are enough for one curve
ROUNDS, LEAST_PROGRESS = 20, 5e-4
LEAST_EMPTYING, MOST_FILLING = 0.05, 0.25  # nats for each bin
_STEPS = 1024  # of amplitude


@cache
def _slopes(knots: int) -> np.ndarray:
    """A constant plus ramps that rise outwards, to take positive weights: saturation only ever flattens peaks."""
    middles = (np.arange(_STEPS) + 0.5) / _STEPS * 2 - 1
    ramps = np.clip(np.abs(middles) * knots - np.arange(knots)[:, None], 0, 1)
    return np.concatenate([np.ones((1, _STEPS)), ramps * (middles > 0), ramps * (middles < 0)])


class Curve(NamedTuple):
    wet: np.ndarray  # rising amplitudes, from the recording's lowest to its highest
    dry: np.ndarray  # what each was before
    evidence: float  # the gain in log-likelihood over a straight line, for each sample


def straight(mono: np.ndarray) -> Curve:
    ends = np.array([mono.min(), mono.max()], float)
    return Curve(ends, ends, 0.0)


def _beside(power: np.ndarray) -> np.ndarray:
    total = power.copy()
    total[:, 1:] += power[:, :-1]
    total[:, :-1] += power[:, 1:]
    return total / 3


def _integrated(slopes: np.ndarray, wet: np.ndarray) -> np.ndarray:
    sums = np.cumsum(slopes * np.diff(wet), axis=-1)
    sums = np.concatenate([np.zeros_like(sums[..., :1]), sums], axis=-1)
    return sums - sums[..., _STEPS // 2, None]


def _some_frames(mono: np.ndarray, window: int) -> np.ndarray:
    frames = mono[: len(mono) // window * window].reshape(-1, window)
    loudest = np.argsort(-np.vecdot(frames, frames))[: max(FRAMES, len(frames) * 2 // 3)]
    return frames[loudest[np.linspace(0, len(loudest) - 1, min(FRAMES, len(loudest))).astype(int)]]


def _m_step(weights: np.ndarray, gram: np.ndarray, counts: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """argmin ½·wᵀGw − Σ counts·log slope, over w > 0, by Newton's method inside a barrier that fades."""
    for barrier in np.geomspace(1e-3, 1e-6, 20):
        slope = weights @ basis
        gradient = gram @ weights - basis @ (counts / slope) - barrier / weights + barrier
        hessian = gram + (basis * (counts / slope**2)) @ basis.T + np.diag(barrier / weights**2)
        move = -np.linalg.solve(hessian, gradient)
        weights = weights + move * min(1, 0.9 / max(1e-9, (-move / weights).max()))
    return weights


def _window(rate: int) -> int:
    return int(2 ** round(np.log2(rate * WINDOW_SECONDS)))


def inverts_cleanly(mono: np.ndarray, curve: Curve, rate: int) -> bool:
    """Whether the inverse leaves the spectrum emptier as a whole, and not much fuller between the low harmonics.

    One that stretches the noise on a plateau, or the tilt of a filtered one, is likely too, yet does neither.
    """
    frames = _some_frames(mono, _window(rate))

    def fullness(frames: np.ndarray) -> np.ndarray:
        power = np.abs(fft.rfft(frames * np.hanning(frames.shape[1]))[:, 2:]) ** 2 + 1e-30
        low = power[:, :200]
        shares = power / power.mean(axis=1, keepdims=True), low / ndimage.convolve1d(low, np.full(21, 1 / 21), axis=1)
        return np.array([0.5 * np.log(share + 1e-9).mean() for share in shares])

    whole, between = fullness(np.interp(frames, curve.wet, curve.dry)) - fullness(frames)
    return bool(whole < -LEAST_EMPTYING and between < MOST_FILLING)


def fit_curve(mono: np.ndarray, rate: int, knots: int = KNOTS) -> Curve:
    window, basis = _window(rate), _slopes(knots)
    if len(mono) < 8 * window or not mono.min() < 0 < mono.max():
        return straight(mono)
    scale = float(np.abs(mono).max())
    frames, taper = _some_frames(mono / scale, window), np.hanning(window).astype(np.float32)
    frames = frames[np.ptp(frames, axis=1) > 0]
    if not len(frames):
        return straight(mono)
    wet = np.sin(np.linspace(-np.pi / 2, np.pi / 2, _STEPS + 1))
    wet *= np.where(wet > 0, mono.max(), -mono.min()) / scale
    step = np.clip(np.searchsorted(wet, frames) - 1, 0, _STEPS - 1)
    counts = np.bincount(step.ravel(), np.tile(taper**2 / np.mean(taper**2), len(frames)), _STEPS) / frames.size
    starts, slopes = (table.astype(np.float32)[:, step] for table in (_integrated(basis, wet), basis))
    spectra = fft.rfft((starts + (frames - wet[step]).astype(np.float32) * slopes) * taper)[..., 2:]
    spectra /= np.abs(spectra[0]).std() + 1e-20

    def e_step(weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        dry = np.tensordot(weights.astype(np.float32), spectra, 1)
        variance = _beside(dry.real**2 + dry.imag**2)
        variance += 1e-9 * variance.mean() + 1e-20
        return 0.5 * np.log(variance).mean(dtype=float) - counts @ np.log(weights @ basis), variance, weights

    baseline = e_step(np.eye(len(basis))[0])[0]
    cost, variance, weights = e_step(np.r_[1, np.full(2 * knots, 1e-3)])
    for _ in range(ROUNDS):
        whitened = (spectra * np.sqrt(_beside(1 / variance))).reshape(len(spectra), -1).view(np.float32)
        fitted = _m_step(weights, (whitened @ whitened.T).astype(float) / variance.size, counts, basis)
        further = fitted * np.clip(fitted / weights, 0.3, 3) ** 1.6  # EM creeps, so try going on the same way
        before, (cost, variance, weights) = cost, min(e_step(fitted), e_step(further), key=lambda fit: fit[0])
        if before - cost < LEAST_PROGRESS:
            break
    return Curve(scale * wet, scale * _integrated(weights @ basis / weights[0], wet), float(baseline - cost))
