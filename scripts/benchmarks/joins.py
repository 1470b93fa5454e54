#!/usr/bin/env python3
"""Compare the error near segment joins with the error elsewhere, on long dry takes put in real rooms.

    python scripts/benchmarks/joins.py DRY... --rooms IMPULSE_RESPONSE... [--prior voice] [--set KEY=VALUE]

Each take is restored several times, slid along by a part of a segment. So the same notes fall near a join in one
run and away from it in the others, and what is sung does not bias the ratio. Exits with 1 above 1.1.
Only the first window of a take is used.
"""

import argparse
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve

from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import resample
from loudar_jax.codecs.mel import HOP, RATE, MelCodec
from loudar_jax.hybrid.waveform.segments import BLOCK, WINDOW_BLOCKS, plan_segments
from loudar_jax.priors.loading import load_prior
from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.arrays import restore
from loudar_jax.settings import parse_overrides

SLIDES = 4
LOUD_DB, FLOOR_DB = -30, -60
WET_DB = -6  # the room's energy against the dry sound's


def read_mono(path: Path) -> np.ndarray:
    audio, rate = read_audio(path)
    return resample(audio.mean(axis=1), rate, RATE)


def in_room(dry: np.ndarray, response: np.ndarray) -> np.ndarray:
    tail = fftconvolve(dry, response[np.abs(response).argmax() :])[: len(dry)]
    return dry + tail * (10 ** (WET_DB / 20) * dry.std() / tail.std())


def frame_errors(dry: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Each frame's mean mel-band error in dB, after matching levels once for the whole take."""
    a, b = (10 * np.log10(np.asarray(MelCodec().band_power(audio)) + 1e-20) for audio in (dry, other))
    a -= a.max()
    b -= np.mean((b - a)[a > LOUD_DB])
    return np.abs(np.maximum(a, FLOOR_DB) - np.maximum(b, FLOOR_DB)).mean(axis=1)


def slid_errors(dry: np.ndarray, wet: np.ndarray, prior: Prior) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each slide, the errors near joins and elsewhere, on the stretch that all slides share."""
    layout = prior.plan().layout
    stride = layout.length - layout.context - layout.fade
    joins = (len(dry) - layout.length) // stride - 1
    if joins < 2:
        sys.exit(f"A take must last at least {(layout.length + 3 * stride) / RATE:.0f} s.")
    length = layout.length + joins * stride
    centres = np.array([segment.keep_from + layout.fade / 2 for segment in plan_segments(length, layout)[1:]])
    first = centres[0] - stride / SLIDES / 2
    for start in np.arange(SLIDES) * stride // SLIDES:
        window = slice(start, start + length)
        errors = frame_errors(dry[window], restore(wet[window], RATE, prior))
        times = np.arange(len(errors)) * HOP
        shared = (first <= start + times) & (start + times < first + joins * stride)
        near = np.abs(times[:, None] - centres[None]).min(axis=1) < stride / SLIDES / 2
        yield errors[shared & near], errors[shared & ~near]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("takes", type=Path, nargs="+")
    parser.add_argument("--rooms", type=Path, nargs="+", required=True)
    parser.add_argument("--prior", default="voice")
    parser.add_argument("--set", action="append", default=[], dest="assignments")
    arguments = parser.parse_args()
    prior = load_prior(arguments.prior).with_settings(parse_overrides(arguments.assignments))
    rows = []
    for take, room in itertools.product(arguments.takes, arguments.rooms):
        dry = read_mono(take)[: WINDOW_BLOCKS[-1] * BLOCK]
        errors = zip(*slid_errors(dry, in_room(dry, read_mono(room)), prior), strict=True)
        rows.append([np.concatenate(kind).mean() for kind in errors])
        print(
            f"{take.stem} in {room.stem}: {rows[-1][0]:.2f} dB near joins, {rows[-1][1]:.2f} dB elsewhere", flush=True
        )
    near, elsewhere = np.mean(rows, axis=0)
    print(f"near joins over elsewhere: {near / elsewhere:.3f}")
    sys.exit(bool(near > 1.1 * elsewhere))


if __name__ == "__main__":
    main()
