"""One window's whole way: listen, fit and undo the effects, and refine what is left."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from loudar_jax.audio.samples import resample
from loudar_jax.hybrid.waveform.calls import Samples, Steps
from loudar_jax.hybrid.waveform.levels import no_louder, offset_of, sounding
from loudar_jax.hybrid.waveform.listening import Hearing, hear
from loudar_jax.hybrid.waveform.orders import Order, orders_for, without_repeats
from loudar_jax.hybrid.waveform.plan import Plan
from loudar_jax.hybrid.waveform.refining import SegmentFit, refine
from loudar_jax.hybrid.waveform.segments import fitted
from loudar_jax.hybrid.waveform.undoing import Verdicts, undo
from loudar_jax.inverses.peaks.stage import nominal_rate


class Restored(NamedTuple):
    audio: Samples
    offset: Samples  # the DC that was taken off
    hearing: Hearing
    verdicts: Verdicts
    fits: list[SegmentFit]
    repaired: Samples  # after the unguided stages, at the prior's rate and level
    undone: Samples  # the same after the guided stages
    refined: Samples  # and after the prior


class _Repair(NamedTuple):
    audio: Samples
    hearing: Hearing
    verdicts: Verdicts
    peak_fill: Samples  # what the repair of the peaks added
    own_fill: Samples  # the same at the recording's rate
    set_aside: Any  # what the removal of an echo added, where that echo is to stay


class _Guess(NamedTuple):
    orders: list[Order]
    change: Samples
    fits: list[SegmentFit]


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
    wet, through = _resampled(recorded, rate, plan.rate), partial(refine, key, number, plan)

    # 1. Listen.
    hearing = yield from hear(wet, plan)

    # 2. Fit and undo the effects that show without a prior.
    repair = yield from _undo_unguided(key, wet, recorded, rate, hearing, plan)
    undone, hearing, verdicts, peak_fill, *_ = repair

    # 3. E-step: the prior estimates the dry take. M-step: fit the other effects under its variance, and undo them.
    guess = _Guess([], None, [])
    if plan.guide and plan.guided:
        orders = orders_for(hearing, levels / scale, plan, frozenset(), plan.guided)
        guess = _Guess(orders, *(yield from through(plan.guide, orders, undone, undone, peak_fill, 1)))
    for stage in plan.guided:
        change, found = yield from undo(key, stage, undone, repair.audio + guess.change, plan.rate, hearing, plan)
        undone, verdicts = undone + change, verdicts + found

    # 4. Refine what is left.
    blended = wet + strength * (undone - wet)
    refined, fits = blended, guess.fits
    if plan.restorer:
        orders = orders_for(hearing, levels / scale, plan, plan.kept)
        orders = [x._replace(wanted=x.wanted & xp.logical_or(strength > 0, not filters)) for x in orders]
        if guess.orders and plan.guide is plan.restorer:
            orders, served = without_repeats(
                orders, guess.orders, guess.change, (undone == repair.audio) & (strength == 1)
            )
            refined = refined + served
        change, refits = yield from through(plan.restorer, orders, undone, blended, strength * peak_fill, strength)
        refined, fits = refined + change if filters else change, refits or fits

    if filters:  # Only the change is resampled, so that what the prior's rate cannot hold comes through untouched.
        change = refined - wet - strength * (peak_fill + repair.set_aside)
        change = _resampled(change, plan.rate, rate, audio.shape[1]) + strength * repair.own_fill
    else:
        change = _resampled(refined, plan.rate, rate, audio.shape[1]) - recorded
    restored = audio + scale * no_louder(recorded, sounds * change, levels / scale, rate)
    # An offset goes last, since a moving baseline would tilt the plateaus of clipping.
    offset = strength * ("hum" not in plan.kept) * offset_of(restored, sounds, levels.max(), rate)
    repaired = wet + strength * (repair.audio - wet)
    return Restored(restored - offset, offset, hearing, verdicts, fits, repaired, blended, refined)


def _undo_unguided(
    key: Array, wet: Samples, recorded: Samples, rate: int, hearing: Hearing, plan: Plan
) -> Steps[_Repair]:
    """`wet` is at the prior's rate, and `recorded` is the same at `rate`."""
    xp = wet.__array_namespace__()
    repair = _Repair(wet, hearing, [], xp.zeros_like(wet), xp.zeros_like(recorded), 0)
    for stage in plan.unguided:
        if stage.cue == "peaks":  # at the recording's own rate, since resampling hides a plateau
            own = recorded + _resampled(repair.audio - wet, plan.rate, rate, recorded.shape[1])
            fill, found = yield from undo(key, stage, own, own, nominal_rate(rate), hearing, plan)
            change, filled = _resampled(fill, rate, plan.rate, wet.shape[1]), fill.any(axis=1)
            # Distorted and clean channels go apart, as the gains of one would harm the other.
            hearing = hearing._replace(together=hearing.together & (filled.all() | ~filled.any()))
            repair = repair._replace(hearing=hearing, peak_fill=change, own_fill=fill)
        else:
            change, found = yield from undo(key, stage, repair.audio, repair.audio, plan.rate, hearing, plan)
        if stage.inverse.kind in plan.kept:
            repair = repair._replace(set_aside=change)
        repair = repair._replace(audio=repair.audio + change, verdicts=repair.verdicts + found)
    return repair


def _resampled(audio: Samples, rate: int, new_rate: int, samples: int | None = None) -> Samples:
    """Only the host resamples."""
    if rate == new_rate:
        return audio
    samples = samples or max(round(audio.shape[1] * new_rate / rate), 1)
    if not audio.any():
        return np.zeros((len(audio), samples), np.float32)
    return fitted(np.ascontiguousarray(resample(audio.T, rate, new_rate).T), samples)
