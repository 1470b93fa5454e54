"""One window's way into the pipeline and out again: to the prior's level and rate, and back."""

from typing import Any, NamedTuple

from jax import Array

from loudar_jax.hybrid.waveform.calls import Samples, Steps
from loudar_jax.hybrid.waveform.levels import no_louder, offset_of, sounding
from loudar_jax.hybrid.waveform.pipeline import Levelled, Passage, run_pipeline
from loudar_jax.hybrid.waveform.plan import Plan
from loudar_jax.hybrid.waveform.segments import resampled


class Restored(NamedTuple):
    audio: Samples
    offset: Samples  # the DC that was taken off
    repaired: Samples  # after the unguided stages, at the prior's rate and level
    passage: Passage


def restore_window(
    key: Array, number: Any, audio: Samples, rate: int, levels: Samples, plan: Plan, strength: Any
) -> Steps[Restored]:
    """Restore window `number` of a take whose channels have these `levels`. It can be traced at the prior's rate."""
    xp, filters, sounds = audio.__array_namespace__(), plan.codec.keeps_phase, sounding(audio, rate)
    # A signal that is flat within every hop, such as a lone step, has no level of its own.
    levels = xp.where(levels > 0, levels, xp.ptp(audio, axis=1))[:, None]
    scale = xp.maximum(levels.max() if filters else levels, 1e-37) / plan.level
    mean = (audio * sounds).sum(axis=1, keepdims=True) / xp.maximum(sounds.sum(axis=1, keepdims=True), 1)
    recorded = (audio - mean) * (sounds > 0) / scale
    wet = resampled(recorded, rate, plan.rate)

    passage = yield from run_pipeline(key, number, wet, Levelled(recorded, rate, levels / scale), plan, strength)
    repair, refined = passage.repair, passage.refined

    if filters:  # Only the change is resampled, so that what the prior's rate cannot hold comes through untouched.
        change = refined - wet - strength * (repair.peak_fill + repair.set_aside)
        change = resampled(change, plan.rate, rate, audio.shape[1]) + strength * repair.own_fill
    else:
        change = resampled(refined, plan.rate, rate, audio.shape[1]) - recorded
    restored = audio + scale * no_louder(recorded, sounds * change, levels / scale, rate)
    # An offset goes last, since a moving baseline would tilt the plateaus of clipping.
    offset = strength * ("hum" not in plan.kept) * offset_of(restored, sounds, levels.max(), rate)
    return Restored(restored - offset, offset, wet + strength * (repair.audio - wet), passage)
