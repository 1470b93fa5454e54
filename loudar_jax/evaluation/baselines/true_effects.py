"""The steps that a manifest records, as a differentiable effect whose settings are data."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy import fft

from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.effects.chains import apply_steps
from loudar_jax.errors import LoudarError
from loudar_jax.settings import Settings

FILTERS = ("room", "response", "lowpass", "eq", "echo")  # linear, so that an impulse says all about them
STEPS = ("clip", *FILTERS, "gain")


def true_effect(steps: Sequence[Settings], rate: int, new_rate: int, samples: int, scale: float = 1.0) -> Partial:
    """What `steps` did at `rate`, for `samples` samples at `new_rate` that have been multiplied by `scale`.

    Effects of the same kinds and length are pytrees of one structure, and so share a compiled program.
    """
    stages = []
    for step in steps:
        name = step.get("effect")
        if name == "gain":
            stages.append(Partial(jnp.multiply, apply_steps(np.ones(1), rate, [step])[0]))
        elif name == "clip":
            stages.append(Partial(_clip, np.float32(scale * apply_steps(np.full(1, np.inf), rate, [step])[0])))
        elif name in FILTERS:
            stages.append(Partial(_filter, _spectrum(step, rate, new_rate, samples)))
        else:
            raise LoudarError(f"{name} has no differentiable form here. Use a set made by {', '.join(STEPS)}.")
    return Partial(_in_turn, stages)


def _spectrum(step: Settings, rate: int, new_rate: int, samples: int) -> np.ndarray:
    # The impulse comes after a second, since a measured response rings before its direct sound.
    impulse = np.zeros((2 + samples // new_rate) * rate, np.float32)
    impulse[rate] = rate / new_rate
    response = resample(apply_steps(impulse, rate, [step]), rate, new_rate)[: new_rate + samples]
    size = 2 * fft.next_fast_len(samples + new_rate // 2, real=True)
    return fft.rfft(np.roll(fit_length(response, size), -new_rate))


def _clip(threshold: Array, audio: Array) -> Array:
    return jnp.clip(audio, -threshold, threshold)


def _filter(spectrum: Array, audio: Array) -> Array:
    return jnp.fft.irfft(jnp.fft.rfft(audio, 2 * (len(spectrum) - 1)) * spectrum)[: len(audio)]


def _in_turn(stages: Sequence[Partial], audio: Array) -> Array:
    for stage in stages:
        audio = stage(audio)
    return audio
