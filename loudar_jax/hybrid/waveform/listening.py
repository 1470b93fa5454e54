"""Listen to a window: which effects each channel has, and whether the channels hold one performer."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum
from loudar_jax.codecs.sine_frames import short_spectra
from loudar_jax.hybrid.listener import EFFECTS, SOUNDS, Heard, listen
from loudar_jax.hybrid.waveform.calls import Call, Samples, Steps
from loudar_jax.hybrid.waveform.levels import PAUSE_DB, hop_powers, loudest_levels
from loudar_jax.hybrid.waveform.plan import Plan
from loudar_jax.hybrid.waveform.segments import Layout, fitted, plan_segments
from loudar_jax.inverses.fitting import BLOCK

# The cosine between two channels' spectrograms. One voice in a wide room stays over it, and two voices under it.
LEAST_LIKENESS = 0.65
_HOP = 2048
_NOTHING = Heard._make(np.full(len(labels), -np.inf, np.float32) for labels in (SOUNDS, EFFECTS))


class Group(NamedTuple):
    """Channels that go through a stage or the prior as one."""

    channels: slice
    is_used: Any


class Hearing(NamedTuple):
    margins: Samples  # (channels, effects): positive for each of the listener's `EFFECTS` that is there
    together: Any  # whether the channels hold one performer, and so share a latent

    def clearest(self, effects: Sequence[str], group: Group) -> Any:
        """The largest margin of those effects, in any channel of the performer's, or 0 if none is heard."""
        margins = self.margins[:, np.array([EFFECTS.index(name) for name in effects], int)]
        xp = margins.__array_namespace__()
        return xp.where(self.together, margins.max(initial=0), margins[group.channels].max(initial=0))

    def hears(self, effect: str, group: Group) -> Any:
        return self.clearest([effect], group) > 0

    def groups(self, joins: bool = True) -> list[Group]:
        """Each channel alone, and then all together if `joins`. Either the former are used, or the latter."""
        count = len(self.margins)
        together = self.together if joins and count > 1 else np.False_
        alone = [Group(slice(channel, channel + 1), ~together) for channel in range(count)]
        return [*alone, Group(slice(0, count), together)] if joins and count > 1 else alone


def summed(changes: Sequence[Samples]) -> Samples:
    """Add up the groups' changes, each on its own channels."""
    xp = changes[0].__array_namespace__()
    alone, together = [each for each in changes if len(each) == 1], [each for each in changes if len(each) > 1]
    return reduce(xp.add, [*together, xp.concatenate(alone)] if alone else together)


def listening(weights: Any, mono: Samples, wanted: Any = True) -> Call:
    return Call(_listen, (weights,), (fitted(mono[None], BLOCK)[0],), wanted, _NOTHING)


def hear(audio: Samples, plan: Plan) -> Steps[Hearing]:
    """An effect is heard if any block of the window has it, but for pauses, whose noise floor is no effect."""
    xp, count = audio.__array_namespace__(), len(audio)
    blocks = [audio[:, each.start : each.stop] for each in plan_segments(audio.shape[1], Layout(BLOCK, 0, 0))]
    if plan.listener is None:
        margins = xp.full((count, len(EFFECTS)), np.inf)
    else:
        levels = xp.stack([loudest_levels(hop_powers(block, plan.rate)) for block in blocks])
        counted = levels > levels.max(axis=0, keepdims=True) * 10 ** (-PAUSE_DB / 20)
        heard = yield [
            listening(plan.listener, mono, counted[number, channel])
            for number, block in enumerate(blocks)
            for channel, mono in enumerate(block)
        ]
        margins = xp.stack([each.result.effects for each in heard]).reshape(len(blocks), count, -1).max(axis=0)

    compared = blocks if count > 1 and plan.codec.keeps_phase else []
    grams = yield [
        Call(_gram, (), (fitted(x, BLOCK),), True, np.zeros((2, count, count), np.float32)) for x in compared
    ]
    if not grams:
        return Hearing(margins, np.False_)
    sizes, differences = reduce(xp.add, [each.result for each in grams])
    norms = xp.sqrt(xp.diag(sizes))
    # Copies of one channel go apart too, and so get what it would get alone.
    return Hearing(margins, (sizes > LEAST_LIKENESS * norms[:, None] * norms[None]).all() & differences.any())


def _listen(weights: Any, mono: Array) -> tuple[Heard, None]:
    return listen(weights, mono), None


def _gram(audio: Array) -> tuple[Array, None]:
    """For each pair of channels, the product of their spectrograms, and whether any of their samples differ."""
    sizes = jnp.abs(jax.vmap(lambda mono: short_spectra(mono, _HOP))(audio)).reshape(len(audio), -1)
    return jnp.stack([einsum("cn,dn->cd", sizes, sizes), (audio[:, None] != audio[None]).any(axis=2)]), None
