"""How many notes sound at once, and how low: cues for the classifier, from harmonic combs fitted one after another."""

from functools import cache

import numpy as np
from scipy import ndimage

from loudar_jax.codecs import mel
from loudar_jax.codecs.sine_frames import short_spectra

HOP, BINS = 2048, 280  # up to 3.3 kHz
STEPS_AN_OCTAVE, OCTAVES, LOWEST_HERTZ = 72, 5, 36.0
NOTES, REGISTERS, INTERVALS = 3, 10, 12
PITCH_CUES = 2 * NOTES + REGISTERS + INTERVALS + 1
LEAST_ROWS = 6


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
