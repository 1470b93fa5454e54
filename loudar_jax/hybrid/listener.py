"""A small network that says what a block of audio holds, and which effects it has been through.

It reads the measurements of `cues`: those of each frame through convolutions in time, and those of the whole directly.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.backend.operations import project
from loudar_jax.hybrid.cues import LONG_FRAMES, Cues, measure

SOUNDS = ("voice", "guitar", "mix", "drums", "bass", "harmony", "other")
EFFECTS = (
    *("dropouts", "clicks", "hum", "tremolo", "comb", "delay", "thumps", "echo", "peaks"),
    *("reverb", "distortion", "noise", "dynamics", "tone", "any"),
)
MOST_DEVIATIONS = 6.0  # a cue that lies further from training's says no more
LEAST_FRAMES = 2  # with sound in them. With fewer, no effect is heard


class Heard(NamedTuple):
    sounds: Array  # the log-probability of each of `SOUNDS`
    effects: Array  # for each of `EFFECTS`, a margin that is positive where the effect is present


def listen(weights: Mapping[str, Array], mono: Array) -> Heard:
    """Hear `cues.BLOCK` samples at 48 kHz, at any level and without DC. Pad a shorter take with zeros."""
    weights = {name: jnp.asarray(weight, jnp.float32) for name, weight in weights.items()}
    with jax.numpy_rank_promotion("allow"):  # whatever the caller has set
        cues = measure(mono)
        sounds, effects = jnp.split(decide(weights, *summarise(weights, cues)), [len(SOUNDS)])
    return Heard(jax.nn.log_softmax(sounds), jnp.where(cues.live.sum() < LEAST_FRAMES, -10.0, effects))


def _layer(weights: Mapping[str, Array], name: str, x: Array) -> Array:
    return project(x, weights[name]) + weights[f"{name}.bias"]


def summarise(weights: Mapping[str, Array], cues: Cues) -> tuple[Array, Array]:
    """What the frames show, pooled over those with sound, and the statistics of the whole on a common scale."""

    def scaled(name: str) -> Array:
        deviations = (getattr(cues, name) - weights[f"{name}.mean"]) / weights[f"{name}.spread"]
        return deviations.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS)

    def layer(name: str, *parts: Array) -> Array:
        return jax.nn.relu(_layer(weights, name, jnp.concatenate(parts, axis=1)))

    def pooled(x: Array, live: Array) -> Array:
        return jnp.concatenate([(x * live).sum(axis=0) / (live.sum() + 1e-3), (x * live).max(axis=0) / 3])

    live = cues.live[:, None]
    moments = layer("moments", scaled("quick").reshape(2 * LONG_FRAMES, -1)).reshape(LONG_FRAMES, -1)
    frames = layer("frames", moments, scaled("slow")) * live
    pairs, either = frames.reshape(LONG_FRAMES // 2, -1), live.reshape(-1, 2).max(axis=1, keepdims=True)
    notes = layer("notes", pairs[:-1], pairs[1:]) * either[:-1]
    phrases = layer("phrases", notes[:-4], notes[2:-2], notes[4:])
    parts = [pooled(frames, live), pooled(notes, either[:-1]), pooled(phrases, either[:-5])]
    return jnp.concatenate(parts), jnp.concatenate([scaled("whole"), (scaled("slow") * live).max(axis=0) - 1.5])


def decide(weights: Mapping[str, Array], frames: Array, whole: Array) -> Array:
    """A logit for each sound, and then a margin for each effect."""
    both = jnp.concatenate([frames, jax.nn.relu(_layer(weights, "statistics", whole[None]))[0]])[None]
    return _layer(weights, "verdicts", jax.nn.relu(_layer(weights, "evidence", both)))[0]
