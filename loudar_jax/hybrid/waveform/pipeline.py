"""The four steps of docs/method.md: listen, undo what needs no prior, undo the rest under its estimate, refine."""

from typing import Any, NamedTuple

from jax import Array

from loudar_jax.hybrid.waveform.calls import Samples, Steps
from loudar_jax.hybrid.waveform.listening import Hearing, hear
from loudar_jax.hybrid.waveform.orders import Order, orders_for, without_repeats
from loudar_jax.hybrid.waveform.plan import Plan
from loudar_jax.hybrid.waveform.refining import SegmentFit, refine
from loudar_jax.hybrid.waveform.segments import resampled
from loudar_jax.hybrid.waveform.undoing import Verdicts, undo
from loudar_jax.inverses.peaks.stage import nominal_rate


class Levelled(NamedTuple):
    """What a window's audio was before it was brought to the prior's rate. It is at the prior's level."""

    recorded: Samples
    rate: int
    levels: Samples  # of the take's channels


class Repair(NamedTuple):
    audio: Samples
    hearing: Hearing
    verdicts: Verdicts
    peak_fill: Samples  # what the repair of the peaks added
    own_fill: Samples  # the same at the recording's rate
    set_aside: Any  # what the removal of an echo added, where that echo is to stay


class Passage(NamedTuple):
    """The audio after each step, at the prior's rate and level, and what the steps found."""

    repair: Repair
    undone: Samples
    refined: Samples
    verdicts: Verdicts  # of all the stages
    fits: list[SegmentFit]


class _Estimate(NamedTuple):
    orders: list[Order]
    change: Samples
    fits: list[SegmentFit]


def run_pipeline(
    key: Array, number: Any, audio: Samples, source: Levelled, plan: Plan, strength: Any
) -> Steps[Passage]:
    # 1. Listen.
    hearing = yield from hear(audio, plan)

    # 2. Fit and undo the effects that show without a prior.
    repair = yield from _undo_unguided(key, audio, source, hearing, plan)

    # 3. E-step: the prior estimates the dry take. M-step: fit the other effects under its variance, and undo them.
    estimate = yield from _estimate_dry(key, number, repair, source.levels, plan)
    undone, verdicts = repair.audio, repair.verdicts
    for stage in plan.guided:
        change, found = yield from undo(
            key, stage, undone, repair.audio + estimate.change, plan.rate, repair.hearing, plan
        )
        undone, verdicts = undone + change, verdicts + found

    # 4. Refine what is left.
    blended = audio + strength * (undone - audio)
    refined, fits = yield from _refine_rest(
        key, number, undone, blended, repair, estimate, source.levels, plan, strength
    )
    return Passage(repair, blended, refined, verdicts, fits or estimate.fits)


def _undo_unguided(key: Array, audio: Samples, source: Levelled, hearing: Hearing, plan: Plan) -> Steps[Repair]:
    xp, (recorded, rate, _) = audio.__array_namespace__(), source
    repair = Repair(audio, hearing, [], xp.zeros_like(audio), xp.zeros_like(recorded), 0)
    for stage in plan.unguided:
        if stage.cue == "peaks":  # at the recording's own rate, since resampling hides a plateau
            own = recorded + resampled(repair.audio - audio, plan.rate, rate, recorded.shape[1])
            fill, found = yield from undo(key, stage, own, own, nominal_rate(rate), hearing, plan)
            change, filled = resampled(fill, rate, plan.rate, audio.shape[1]), fill.any(axis=1)
            # Distorted and clean channels go apart, as the gains of one would harm the other.
            hearing = hearing._replace(together=hearing.together & (filled.all() | ~filled.any()))
            repair = repair._replace(hearing=hearing, peak_fill=change, own_fill=fill)
        else:
            change, found = yield from undo(key, stage, repair.audio, repair.audio, plan.rate, hearing, plan)
        if stage.inverse.kind in plan.kept:
            repair = repair._replace(set_aside=change)
        repair = repair._replace(audio=repair.audio + change, verdicts=repair.verdicts + found)
    return repair


def _estimate_dry(key: Array, number: Any, repair: Repair, levels: Samples, plan: Plan) -> Steps[_Estimate]:
    if not (plan.guide and plan.guided):
        return _Estimate([], 0, [])
    audio, orders = repair.audio, orders_for(repair.hearing, levels, plan, frozenset(), plan.guided)
    change, fits = yield from refine(key, number, plan, plan.guide, orders, audio, audio, repair.peak_fill, 1)
    return _Estimate(orders, change, fits)


def _refine_rest(
    key: Array,
    number: Any,
    undone: Samples,
    blended: Samples,
    repair: Repair,
    estimate: _Estimate,
    levels: Samples,
    plan: Plan,
    strength: Any,
) -> Steps[tuple[Samples, list[SegmentFit]]]:
    if not plan.restorer:
        return blended, []
    xp, filters, served = undone.__array_namespace__(), plan.codec.keeps_phase, 0
    orders = orders_for(repair.hearing, levels, plan, plan.kept)
    orders = [x._replace(wanted=x.wanted & xp.logical_or(strength > 0, not filters)) for x in orders]
    if estimate.orders and plan.guide is plan.restorer:
        is_same = (undone == repair.audio) & (strength == 1)
        orders, served = without_repeats(orders, estimate.orders, estimate.change, is_same)
    fill = strength * repair.peak_fill
    change, fits = yield from refine(key, number, plan, plan.restorer, orders, undone, blended, fill, strength)
    return blended + served + change if filters else change, fits
