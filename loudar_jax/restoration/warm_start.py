"""An effect is usually the same all through a take, so a few excerpts give every segment its first fit."""

from collections.abc import Sequence

import numpy as np

from loudar_jax.priors.prior import Prior
from loudar_jax.priors.spec import Repair
from loudar_jax.restoration.engine import WarmStart
from loudar_jax.restoration.pieces import Piece
from loudar_jax.restoration.recording import Recording
from loudar_jax.restoration.repairing import Repairs
from loudar_jax.restoration.segments import Segment, cut

EXCERPTS = 3


def plan_warm_start(
    recording: Recording, segments: Sequence[Segment], prior: Prior, repairs: Repair
) -> WarmStart | None:
    """The loudest segment of each third: a rest says nothing of the effect. None for a short or silent recording."""
    if len(segments) <= EXCERPTS:
        return None
    loudest: dict[int, tuple[float, Segment, np.ndarray]] = {}
    stretches = cut(recording.blocks(), [(segment.start, segment.stop) for segment in segments])
    for segment, audio in zip(segments, stretches, strict=True):
        part, power = segment.number * EXCERPTS // len(segments), float(audio.var(axis=0, dtype=np.float64).sum())
        if part not in loudest or power > loudest[part][0]:
            loudest[part] = power, segment, audio
    # A part that is 20 dB down holds only tails and noise.
    least = max(power for power, _, _ in loudest.values()) / 100
    pieces = [
        Piece(Repairs(recording, segment, repairs), audio, prior)
        for power, segment, audio in loudest.values()
        if power > least
    ]
    excerpts = [row for piece in pieces for row in piece.rows]
    return WarmStart(excerpts) if excerpts else None
