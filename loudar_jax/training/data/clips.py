"""A few clips of the validation audio, clean and degraded, for a run to restore as it goes."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from loudar_jax.codecs.codec import Codec
from loudar_jax.effects.chains import random_chain
from loudar_jax.training.data.corpus import Take
from loudar_jax.training.data.examples import Recipe, level_pair
from loudar_jax.training.data.excerpts import Planner, render

Generators = Sequence[np.random.Generator]


def recorded_clips(takes: Sequence[Take], samples: int, recipe: Recipe, rngs: Generators) -> list[list[np.ndarray]]:
    planner, sides = Planner(takes, 0.0), (False, True) if recipe.pairs == "folder" else (False,)
    plans = [planner.draw(rng, samples / recipe.rate) for rng in rngs]
    return [[recipe.level * render(plan, samples, recipe.rate, degraded=side) for side in sides] for plan in plans]


def decoded_clips(examples: np.ndarray, codec: Codec) -> list[list[np.ndarray]]:
    decode = jax.jit(lambda codec, z: codec.decode(z, jax.random.key(0)))
    return [[np.asarray(decode(codec, z)) for z in sides] for sides in examples]


def as_pair(sides: Sequence[np.ndarray], recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    """The clean side and the degraded, at the codec's level. One that lacks the second gets a random chain."""
    dry, *given = sides
    chain: dict[str, Any] = {**recipe.chain, "untouched": 0.0}
    wet = given[0] if given else random_chain(dry, recipe.rate, rng, **chain)[0]
    return level_pair(dry, wet, recipe.rate) * np.float32(recipe.level)
