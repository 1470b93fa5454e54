"""What a state dict does not record, found by trying each possibility on a known latent."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.audio.level import loudest_rms
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.codecs.codec import Codec
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import TIME_INPUTS
from loudar_jax.priors.convert.stable_audio import ImportedDiT

PHRASE_SAMPLES = 2**17  # 2.7 s at 48 kHz
SIGMAS = (0.2, 0.7, 2.0, 6.0)
CLEARLY_BETTER = 0.9


class Reading(NamedTuple):
    """One interpretation of a network's weights: the settings that a state dict does not record."""

    heads: int
    sign: int
    time_input: str

    def __str__(self) -> str:
        return f"heads={self.heads} sign={self.sign:+d} time_input={self.time_input}"


def possible_readings(heads: Sequence[int], sign: int | None, time_input: str | None) -> list[Reading]:
    """Every reading that agrees with what is given, ours first."""
    signs, times = [sign] if sign else [-1, 1], [time_input] if time_input else list(TIME_INPUTS)
    return [Reading(*choice) for choice in itertools.product(heads, signs, times)]


def phrase_latent(codec: Codec, rate: int, level_db: float) -> Array:
    phrase = sung_phrase(PHRASE_SAMPLES / rate, rate)
    return codec.encode(phrase * (10 ** (level_db / 20) / loudest_rms(phrase, rate)))


def denoising_errors(dit: ImportedDiT, readings: Sequence[Reading], z0: Array) -> dict[Reading, float]:
    """The squared error of each reading's estimate of `z0`, over that of a network that always answers zero.

    Errors are divided by t², as in training, so that no noise level outweighs the others.
    """
    sigmas = np.array(SIGMAS, np.float32)
    t = (sigmas / (1 + sigmas))[:, None, None]
    noise = np.random.default_rng(0).standard_normal((len(sigmas), *z0.shape), np.float32)
    noisy, target = (1 - t) * np.asarray(z0) + t * noise, noise - np.asarray(z0)
    params, errors = jax.device_put(dit.params), {}
    for heads, sign, time_input in readings:
        network = DiT(dit.channels, dit.width, dit.depth, heads)
        velocity = -sign * np.asarray(_outputs(network, params, noisy, TIME_INPUTS[time_input](jnp.asarray(sigmas))))
        error = float(np.mean((velocity - target) ** 2) / np.mean(target**2))
        errors[Reading(heads, sign, time_input)] = error if np.isfinite(error) else np.inf
    return errors


@jax.jit(static_argnums=0)
def _outputs(network: DiT, params: Any, noisy: Array, times: Array) -> Any:
    return jax.vmap(lambda x, time: network.apply({"params": params}, x, time))(noisy, times)


def choose_reading(errors: Mapping[Reading, float]) -> Reading:
    """The first reading, unless another is clearly better than it, and than no network at all.

    Among those about as good as the best, the one listed first wins, so that chance decides nothing.
    """
    best = min(errors.values())
    if best > CLEARLY_BETTER:
        return next(iter(errors))
    return next(reading for reading, error in errors.items() if CLEARLY_BETTER * error <= best)
