"""Decide, from what was heard and what was asked, where the prior runs and what it is told to keep."""

from collections.abc import Collection, Iterable, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from loudar_jax.audio.samples import MAX_RAISE_DB
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.hybrid.restorers.hybrid import NEVER_HEARD
from loudar_jax.hybrid.waveform.calls import Samples
from loudar_jax.hybrid.waveform.listening import Group, Hearing, summed
from loudar_jax.hybrid.waveform.plan import Plan, Stage
from loudar_jax.hybrid.waveform.undoing import is_tried

PLAIN = 1.5  # a margin of the listener's. Its thresholds favour recall, and one effect gives others about 1
_OF_THE_NETWORK = frozenset(EFFECT_KINDS) - set(NEVER_HEARD)
_LEFT_TO_STAGES = frozenset({"hum", "clicks"})  # so a timid network loses little on them
_CUES = {"clicks": ("clicks", "thumps"), "distortion": ("distortion", "peaks")}  # The other kinds are their own cue.


class Order(NamedTuple):
    """What the prior is to do with a group of channels."""

    channels: slice
    wanted: Any
    kept: Samples  # 1 for each kind of effect that a selective network is to leave
    min_level: Samples  # a quiet segment is taken to have this mean square


def orders_for(
    hearing: Hearing, levels: Samples, plan: Plan, kept: Collection[str], stages: Sequence[Stage] = ()
) -> list[Order]:
    """With `stages`, the prior is wanted only where one of them is tried, and so needs its estimate."""

    def order(group: Group) -> Order:
        def margin(kinds: Collection[str]) -> Any:
            return hearing.clearest([cue for kind in sorted(kinds) for cue in _CUES.get(kind, (kind,))], group)

        going = _OF_THE_NETWORK - set(kept)
        to_go = margin(going - _LEFT_TO_STAGES)
        # A kept kind is there if it is plain, or heard more clearly than all that is to go.
        stays = hearing.clearest(sorted(_OF_THE_NETWORK & set(kept)), group) > to_go.clip(max=PLAIN)
        is_heard = (margin(going) > 0) | hearing.hears("any", group)
        wanted = group.is_used & (is_heard | bool(plan.asked & _OF_THE_NETWORK))
        if stages:
            wanted &= _any(is_tried(stage, hearing, group, plan) for stage in stages)
        # A network that is told to keep anything grows timid, so it is not told where no kept kind is there.
        told = np.isin(EFFECT_KINDS, list(kept)) & (stays | (to_go == 0))
        min_level = levels[group.channels].max() ** 2 * 10 ** (-MAX_RAISE_DB / 10)
        return Order(group.channels, wanted, told.astype(np.float32), min_level)

    return [order(group) for group in hearing.groups(plan.codec.keeps_phase)]


def without_repeats(
    orders: list[Order], earlier: list[Order], change: Samples, is_same: Samples
) -> tuple[list[Order], Samples]:
    """Leave out the orders that would repeat an earlier one on the same audio, and give its `change` in their place."""
    serves = [order.wanted & is_same[order.channels].all() for order in earlier]
    served = summed([each * change[order.channels] for order, each in zip(orders, serves, strict=True)])
    return [order._replace(wanted=order.wanted & ~each) for order, each in zip(orders, serves, strict=True)], served


def _any(flags: Iterable[Any]) -> Any:
    return reduce(or_, flags, np.False_)
