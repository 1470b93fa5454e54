"""A small classifier of what a recording holds. It is plain array code, so NumPy runs it with nothing to compile.

Beside the mel levels, it is told how many notes sound at once, and how low, by harmonic combs fitted in turn.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from loudar_jax.codecs import mel
from loudar_jax.codecs.sine_frames import short_spectra

HOP, BINS = 2048, 280  # up to 3.3 kHz
STEPS_AN_OCTAVE, OCTAVES, LOWEST_HERTZ = 72, 5, 36.0
NOTES, REGISTERS, INTERVALS = 3, 10, 12
PITCH_CUES = 2 * NOTES + REGISTERS + INTERVALS + 1
LEAST_ROWS = 6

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


@cache
def _combs() -> tuple[np.ndarray, np.ndarray]:
    """(pitches, bins): the bins that each pitch covers, and the template that scores it."""
    pitches = LOWEST_HERTZ * 2 ** (np.arange(STEPS_AN_OCTAVE * OCTAVES)[:, None] / STEPS_AN_OCTAVE)
    hertz = np.arange(BINS) * mel.RATE / (2 * HOP)
    harmonics = np.rint(hertz / pitches).clip(1)
    teeth = np.exp(-0.5 * ((hertz - harmonics * pitches) / (10 + 0.006 * hertz)) ** 2)
    templates = (teeth - teeth.mean(axis=1, keepdims=True)) / np.sqrt(harmonics)
    return np.minimum(2 * teeth, 1), templates / np.linalg.norm(templates, axis=1)[:, None]


def pitches_of(mono: np.ndarray) -> np.ndarray:
    """Pitch features of 48 kHz audio: (rows, `PITCH_CUES`), with a row every 85 ms."""
    sizes = np.abs(short_spectra((mono - mono.mean()) / (np.ptp(mono) + 1e-37), HOP)[1::2, :BINS]) ** 0.6
    rest = (sizes - ndimage.uniform_filter1d(sizes, 15, axis=1)).clip(0)
    whole, (covers, templates), cues, notes = np.linalg.norm(rest, axis=1) + 1e-20, _combs(), [], []
    for _ in range(NOTES):
        scores = rest @ templates.T
        notes.append(scores.argmax(axis=1))
        rest = rest * (1 - covers[notes[-1]])
        cues += [4 * scores.max(axis=1) / whole, 3 * np.linalg.norm(rest, axis=1) / whole]
    registers = np.eye(REGISTERS)[notes[0] * REGISTERS // len(covers)] * cues[0][:, None]
    semitones = np.rint(np.abs(notes[0] - notes[1]) * INTERVALS / STEPS_AN_OCTAVE).astype(int) % INTERVALS
    columns = np.column_stack([*cues, registers, np.eye(INTERVALS)[semitones] * cues[2][:, None], np.ones(len(rest))])
    audible = np.minimum(2 * whole / whole.max(initial=1e-20), 1)[:, None]
    return np.pad(columns * audible, ((0, max(LEAST_ROWS - len(columns), 0)), (0, 0))).astype(np.float32)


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
