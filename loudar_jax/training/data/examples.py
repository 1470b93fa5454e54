"""From a plan to a training example: augmented, degraded if pairs are wanted, levelled and encoded."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from loudar_jax.audio.samples import loudest_rms
from loudar_jax.backend.cpu import host_device
from loudar_jax.codecs.codec import Codec
from loudar_jax.effects.chains import random_chain
from loudar_jax.effects.draws import log_uniform
from loudar_jax.inverses.peaks.on_host import restore_peaks
from loudar_jax.training.data import augment
from loudar_jax.training.data.excerpts import Plan, Planner, render

# Degraded and then dropped, so that an example can begin inside the tail of earlier sound.
_LEAD_IN_SECONDS = 1.0
_QUIETEST = 1e-3


@dataclass(frozen=True)
class Recipe:
    """Everything but the codec and the audio that decides what an example holds."""

    samples: int
    rate: int
    level: float  # the RMS that the codec expects of the loudest 400 ms
    augment: dict[str, Any] | None
    pairs: str  # "none", "folder" or "random"
    chain: dict[str, Any]  # the keywords of `random_chain`
    declipped: float = 0.0  # the share of clipped examples whose peaks are declipped, as they will be when restoring

    @property
    def lead_in(self) -> int:
        return round(_LEAD_IN_SECONDS * self.rate) if self.pairs == "random" else 0

    @property
    def seconds(self) -> float:
        return (self.samples + self.lead_in) / self.rate

    def draw_speed(self, rng: np.random.Generator) -> float:
        return log_uniform(rng, *self.augment["speed"]) if self.augment else 1.0

    def audio(self, plan: Plan, speed: float, rng: np.random.Generator) -> np.ndarray:
        """(sides, samples): the clean audio, then the degraded if there is any."""
        dry = render(plan, self.samples + self.lead_in, self.rate, speed)
        if self.pairs == "folder":
            # No colour: a filter before an amplifier differs from the same filter after it.
            sides = level_pair(dry, render(plan, self.samples, self.rate, speed, degraded=True), self.rate)
        else:
            if self.augment:
                dry = augment.colour(dry, self.rate, rng, speed, self.augment)
            sides = self._degrade(dry, rng) if self.pairs == "random" else dry[None]
        gain_db = rng.uniform(*self.augment["gain_db"]) if self.augment else 0.0
        return sides * np.float32(self.level * 10 ** (gain_db / 20))

    def dry_excerpt(self, planner: Planner, rng: np.random.Generator, samples: int) -> np.ndarray:
        speed = self.draw_speed(rng)
        dry = render(planner.draw(rng, samples / self.rate * speed), samples, self.rate, speed)
        return augment.colour(dry, self.rate, rng, speed, self.augment) if self.augment else dry

    def recorded_pair(self, planner: Planner, rng: np.random.Generator, samples: int) -> list[np.ndarray]:
        plan = planner.draw(rng, samples / self.rate)
        return [render(plan, samples, self.rate, degraded=side) for side in (False, True)]

    def _degrade(self, dry: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        wet, steps = random_chain(dry, self.rate, rng, **self.chain)
        if self.declipped and any(step["effect"] == "clip" for step in steps) and rng.random() < self.declipped:
            wet = restore_peaks(wet, self.rate, curve=False)
        return level_pair(dry[self.lead_in :], wet[self.lead_in :], self.rate)


def level_pair(dry: np.ndarray, wet: np.ndarray, rate: int) -> np.ndarray:
    """Match the dry side's RMS to the wet side's, and level both by the wet, which is all that restoring knows."""
    dry_rms, wet_rms = (float(np.sqrt(np.mean(np.square(x)))) for x in (dry, wet))
    return np.stack([dry * (wet_rms / max(dry_rms, 1e-12)), wet]) / np.float32(max(loudest_rms(wet, rate), _QUIETEST))


@jax.jit
def encode(codec: Codec, audio: jax.Array, level: float) -> jax.Array:
    return codec.encode_excerpt(audio, level)


class FreshExamples:
    """Draws, reads and encodes each example when it is asked for. For a codec that is cheap."""

    def __init__(self, planner: Planner, recipe: Recipe, codec: Codec, workers: int) -> None:
        self._planner, self._recipe, self._workers = planner, recipe, workers
        self._device = host_device()
        self._codec = jax.device_put(codec, self._device)

    def __call__(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        with ThreadPoolExecutor(self._workers) as pool:
            return np.array([[np.asarray(side) for side in sides] for sides in list(pool.map(self._example, rngs))])

    def _example(self, rng: np.random.Generator) -> list[jax.Array]:
        speed = self._recipe.draw_speed(rng)
        audio = self._recipe.audio(self._planner.draw(rng, self._recipe.seconds * speed), speed, rng)
        # Each side alone, so that a latent does not depend on which rows of the batch this host makes.
        return [encode(self._codec, jax.device_put(side, self._device), self._recipe.level) for side in audio]
