"""Fit one inverse to a window and undo it, on the channels where the listener hears its effect."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.errors import LoudarError, UsageError, one_line
from loudar_jax.hybrid.waveform.calls import Call, Samples, Steps
from loudar_jax.hybrid.waveform.listening import Group, Hearing, summed
from loudar_jax.hybrid.waveform.plan import Plan, Stage
from loudar_jax.hybrid.waveform.segments import fitted, padded_length
from loudar_jax.inverses.fitting import fit_and_undo
from loudar_jax.inverses.likelihood import TINY

SHORTEST_SECONDS = 1.0  # less cannot be split to hold frames out. Peaks need no such test


class Verdict(NamedTuple):
    """A stage's notes."""

    evidence: Any
    level_db: Any  # of what it took away, against what it left
    figures: dict[str, Any]


Verdicts = list[tuple[Stage, Verdict]]


def is_tried(stage: Stage, hearing: Hearing, group: Group, plan: Plan) -> Any:
    return np.True_ if not stage.cue or stage.inverse.kind in plan.asked else hearing.hears(stage.cue, group)


def undo(
    key: Array, stage: Stage, audio: Samples, estimate: Samples, rate: int, hearing: Hearing, plan: Plan
) -> Steps[tuple[Samples, Verdicts]]:
    """What the stage adds to the audio. That is exactly zero where it is not tried, or lacks the evidence."""
    xp, (count, samples), inverse = audio.__array_namespace__(), audio.shape, stage.inverse
    if inverse.channels is None:
        groups = [Group(slice(0, count), np.True_)]
    else:
        groups = hearing.groups(joins=count <= inverse.channels)
    groups = [each for each in groups if len(audio[each.channels]) > inverse.stereo]
    if samples < SHORTEST_SECONDS * rate and stage.cue != "peaks":
        groups = []
    length = padded_length(samples, rate) if inverse.blockwise else samples

    def call(group: Group) -> Call:
        row = [fitted(x[group.channels], length) for x in ((audio, estimate) if inverse.guided else (audio,))]
        wanted = group.is_used & is_tried(stage, hearing, group, plan)
        # A user's stage may call batched LAPACK, which can deadlock beside another. See `solve_positive`.
        return Call(
            program_of(stage, rate), (key,), tuple(row), wanted, xp.zeros(row[0].shape, np.float32), not stage.cue
        )

    answers = yield [call(group) for group in groups]
    change = summed([each.result[:, :samples] for each in answers]) if answers else xp.zeros_like(audio)
    return change, [(stage, each.notes) for each in answers if each.notes]


@cache
def program_of(stage: Stage, rate: int) -> Callable[..., tuple[Array, Verdict]]:
    def inverse(key: Array, audio: Array, estimate: Array | None = None) -> tuple[Array, Verdict]:
        try:
            undone = fit_and_undo(stage.inverse, key, audio.T, (audio if estimate is None else estimate).T, rate)
        except Exception as error:  # A user's code may fail in any way.
            if stage.cue or isinstance(error, LoudarError):
                raise
            remedy = "undo(params, audio, rate) must give audio of the same shape, and log |det|."
            raise UsageError(f"repair.inverses: {stage.name} failed ({one_line(error)}). {remedy}") from error
        change = undone.audio.T - audio
        level_db = 10 * jnp.log10((jnp.sum(change**2) + TINY) / (jnp.sum(undone.audio**2) + TINY))
        return change, Verdict(undone.evidence, level_db, undone.figures)

    inverse.__name__ = f"undo_{stage.name if stage.cue else 'own'}"
    return inverse
