"""An effect is usually the same all through a take, so a few excerpts give every segment its first fit."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from loudar_jax.restoration.options import Options
from loudar_jax.restoration.refining.batching import run_batches
from loudar_jax.restoration.refining.engine import starts_warm
from loudar_jax.restoration.refining.pieces import make_piece
from loudar_jax.restoration.refining.repairing import Repairs
from loudar_jax.restoration.take.recording import Recording
from loudar_jax.restoration.take.segments import Segment, cut
from loudar_jax.restorers import Restorer

EXCERPTS = 3


def fit_warm_start(recording: Recording, segments: Sequence[Segment], options: Options, restorer: Restorer) -> Any:
    """The median of the excerpts' operators; None if there are none."""
    if not starts_warm(options.prior, restorer):
        return None
    rows = (
        row
        for segment, audio in choose_excerpts(recording, segments)
        for row in make_piece(Repairs(recording, segment, options.repairs), audio, options.prior).rows
    )
    fits = [result.operator_params for batch in run_batches(rows, options, restorer) for result in batch]
    return jax.tree.map(lambda *values: np.median(values, axis=0), *fits) if fits else None


def choose_excerpts(recording: Recording, segments: Sequence[Segment]) -> list[tuple[Segment, np.ndarray]]:
    """The loudest segment of each third, as a rest says nothing of the effect. A short recording needs none."""
    if len(segments) <= EXCERPTS:
        return []
    loudest: dict[int, tuple[float, Segment, np.ndarray]] = {}
    stretches = cut(recording.blocks(), [(segment.start, segment.stop) for segment in segments])
    for segment, audio in zip(segments, stretches, strict=True):
        part, power = segment.number * EXCERPTS // len(segments), float(audio.var(axis=0, dtype=np.float64).sum())
        if part not in loudest or power > loudest[part][0]:
            loudest[part] = power, segment, audio
    # A part that is 20 dB down holds only tails and noise.
    least = max(power for power, _, _ in loudest.values()) / 100
    return [(segment, audio) for power, segment, audio in loudest.values() if power > least]
