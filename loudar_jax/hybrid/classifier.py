"""A small classifier of what a recording holds. It is plain array code, so NumPy runs it with nothing to compile."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loudar_jax.codecs import mel
from loudar_jax.codecs.sine_frames import short_spectra
from loudar_jax.hybrid.pitches import PITCH_CUES

SOUNDS = ("voice", "guitar", "mix", "drums", "bass", "harmony", "other")
STRIDE, PATCH = 4, 8  # frames and bands to a cell
LEAST_FRAMES = 6 * STRIDE
RANGE_DB = 65
SHAPES = {
    "cells": (STRIDE * PATCH, 48),
    "places": (mel.BANDS // PATCH, 48),
    "moves": (3 * 2 * 48, 64),
    "frames": (2 * 8 * 64, 96),
    "pitches": (3 * PITCH_CUES, 48),
    "phrases": (2 * 48, 48),
    "sounds": (2 * (96 + 48), len(SOUNDS)),
}


def levels_of(mono: np.ndarray) -> np.ndarray:
    """Mel levels of 48 kHz audio, (frames, bands), scaled from 0 at `RANGE_DB` under the peak to 1 at the peak."""
    mono = mono - mono.mean()
    power = np.abs(short_spectra(mono / (np.abs(mono).max() + 1e-37), mel.WINDOW // 2)) ** 2 @ mel.bands_to_bins().T
    levels = 1 + 10 / RANGE_DB * np.log10(np.maximum(power / (power.max() + 1e-20), 10 ** (-RANGE_DB / 10)))
    return np.pad(levels, ((0, max(LEAST_FRAMES - len(levels), 0)), (0, 0)))


def logits(weights: Mapping[str, Any], levels: Any, pitches: Any) -> Any:
    """A logit for each of `SOUNDS`. `pitches` has a row for each `STRIDE` frames of `levels`."""
    xp, steps = levels.__array_namespace__(), len(levels) // STRIDE
    cells = (4 * levels[: steps * STRIDE] - 1.5).reshape(steps, STRIDE, -1, PATCH).swapaxes(1, 2)
    h = xp.maximum(cells.reshape(steps, -1, STRIDE * PATCH) @ weights["cells"] + weights["places"][None], 0)
    h = h.reshape(steps, 8, -1)
    h = xp.maximum(xp.concat([h[:-2], h[1:-1], h[2:]], axis=2) @ weights["moves"], 0).reshape(steps - 2, -1)
    h = xp.maximum(xp.concat([h[:-3], h[3:]], axis=1) @ weights["frames"], 0)
    p = xp.maximum(xp.concat([pitches[:-2], pitches[1:-1], pitches[2:]], axis=1) @ weights["pitches"], 0)
    p = xp.maximum(xp.concat([p[:-3], p[3:]], axis=1) @ weights["phrases"], 0)
    return xp.concat([h.mean(axis=0), h.max(axis=0) / 2, 2 * p.mean(axis=0), p.max(axis=0) / 2]) @ weights["sounds"]
