"""One window's whole way: listen, fit and undo the effects, and refine what is left."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from loudar_jax.audio.samples import MAX_RAISE_DB, resample
from loudar_jax.effect_kinds import EFFECT_KINDS
from loudar_jax.hybrid.restorer import NEVER_HEARD
from loudar_jax.hybrid.waveform.calls import Samples, Steps
from loudar_jax.hybrid.waveform.levels import no_louder, offset_of, sounding
from loudar_jax.hybrid.waveform.listening import Group, Hearing, hear, summed
from loudar_jax.hybrid.waveform.plan import Plan, Stage
from loudar_jax.hybrid.waveform.refining import Order, SegmentFit, refine
from loudar_jax.hybrid.waveform.segments import fitted
from loudar_jax.hybrid.waveform.undoing import Verdicts, is_tried, undo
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


def restore_window(
    key: Array, number: Any, audio: Samples, rate: int, levels: Samples, plan: Plan, strength: Any
) -> Steps[Restored]:
    """Restore window `number` of a take whose channels have these `levels`. It can be traced at the prior's rate."""
    xp, keeps_phase, sounds = audio.__array_namespace__(), plan.codec.keeps_phase, sounding(audio, rate)
    # A signal that is flat within every hop, such as a lone step, has no level of its own.
    levels = xp.where(levels > 0, levels, xp.ptp(audio, axis=1))[:, None]
    scale = xp.maximum(levels.max() if keeps_phase else levels, 1e-37) / plan.level
    mean = (audio * sounds).sum(axis=1, keepdims=True) / xp.maximum(sounds.sum(axis=1, keepdims=True), 1)
    recorded = (audio - mean) * (sounds > 0) / scale
    wet = _resampled(recorded, rate, plan.rate)

    # 1. Listen.
    hearing = yield from hear(wet, plan)

    # 2. Fit and undo the effects that show without a prior.
    repaired, verdicts, peak_fill, own_fill, kept_echo = wet, [], xp.zeros_like(wet), xp.zeros_like(recorded), 0
    for stage in plan.unguided:
        if stage.cue == "peaks":  # at the recording's own rate, since resampling hides a plateau
            own = recorded + _resampled(repaired - wet, plan.rate, rate, audio.shape[1])
            own_fill, found = yield from undo(key, stage, own, own, nominal_rate(rate), hearing, plan)
            change = peak_fill = _resampled(own_fill, rate, plan.rate, wet.shape[1])
            # Distorted and clean channels go apart, as the gains of one would harm the other.
            filled = own_fill.any(axis=1)
            hearing = hearing._replace(together=hearing.together & (filled.all() | ~filled.any()))
        else:
            change, found = yield from undo(key, stage, repaired, repaired, plan.rate, hearing, plan)
        if stage.inverse.kind in plan.kept:  # It is only set aside, or it would go with the reverb.
            kept_echo = change
        repaired, verdicts = repaired + change, verdicts + found

    # 3. E-step: the prior estimates the dry take. M-step: fit the other effects under its variance, and undo them.
    undone, guesses, fits = repaired, [], []
    if plan.guide and plan.guided:
        guesses = _orders(hearing, levels / scale, plan, frozenset(), plan.guided)
        guess, fits = yield from refine(key, number, plan.guide, guesses, undone, undone, peak_fill, 1, plan)
        for stage in plan.guided:
            change, found = yield from undo(key, stage, undone, repaired + guess, plan.rate, hearing, plan)
            undone, verdicts = undone + change, verdicts + found

    # 4. Refine what is left.
    refined = blended = wet + strength * (undone - wet)
    if plan.restorer:
        orders, idle = _orders(hearing, levels / scale, plan, plan.kept), keeps_phase & (strength == 0)
        if guesses and plan.guide is plan.restorer:  # Where that would only repeat the E-step, its estimate serves.
            serves = [x.wanted & (strength == 1) & (undone[x.channels] == repaired[x.channels]).all() for x in guesses]
            refined = refined + summed([each * guess[x.channels] for x, each in zip(guesses, serves, strict=True)])
            orders = [x._replace(wanted=x.wanted & ~each) for x, each in zip(orders, serves, strict=True)]
        orders = [x._replace(wanted=x.wanted & xp.logical_not(idle)) for x in orders]
        fill = strength * peak_fill
        change, refits = yield from refine(key, number, plan.restorer, orders, undone, blended, fill, strength, plan)
        refined, fits = keeps_phase * refined + change, refits or fits

    # Only the change is resampled, so that what the prior's rate cannot hold comes through untouched.
    change = refined - keeps_phase * wet - strength * (peak_fill + kept_echo)
    change = _resampled(change, plan.rate, rate, audio.shape[1]) + strength * own_fill - (not keeps_phase) * recorded
    restored = audio + scale * no_louder(recorded, sounds * change, levels / scale, rate)
    # An offset goes last, since a moving baseline would tilt the plateaus of clipping.
    offset = strength * ("hum" not in plan.kept) * offset_of(restored, sounds, levels.max(), rate)
    return Restored(
        restored - offset, offset, hearing, verdicts, fits, wet + strength * (repaired - wet), blended, refined
    )


def _orders(
    hearing: Hearing, levels: Samples, plan: Plan, kept: frozenset[str], for_stages: Sequence[Stage] = ()
) -> list[Order]:
    """The prior runs where the listener hears any effect. A run `for_stages` is wanted only where one of them is."""
    xp, is_asked = levels.__array_namespace__(), bool(plan.asked - set(NEVER_HEARD))

    def order(group: Group) -> Order:
        is_needed = not for_stages or xp.stack([is_tried(stage, hearing, group, plan) for stage in for_stages]).any()
        wanted = group.is_used & is_needed & (is_asked | hearing.hears("any", group))
        min_level = levels[group.channels].max() ** 2 * 10 ** (-MAX_RAISE_DB / 10)
        return Order(group.channels, wanted, np.isin(EFFECT_KINDS, list(kept)).astype(np.float32), min_level)

    return [order(group) for group in hearing.groups(plan.codec.keeps_phase)]


def _resampled(audio: Samples, rate: int, new_rate: int, samples: int | None = None) -> Samples:
    """Only the host resamples."""
    if rate == new_rate:
        return audio
    samples = samples or max(round(audio.shape[1] * new_rate / rate), 1)
    if not audio.any():
        return np.zeros((len(audio), samples), np.float32)
    return fitted(np.ascontiguousarray(resample(audio.T, rate, new_rate).T), samples)
