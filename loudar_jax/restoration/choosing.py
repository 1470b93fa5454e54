"""Which prior suits a recording, and what to tell the user when none does."""

import os
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from loudar_jax.audio.resampling import resample
from loudar_jax.codecs.mel import RATE
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.classifier import SOUNDS, levels_of, logits
from loudar_jax.hybrid.pitches import pitches_of
from loudar_jax.priors.finding import AUTO_CHOICES, BUNDLED, means_auto
from loudar_jax.priors.loading import load_prior
from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.take.recording import Recording

PriorSource = Prior | str | os.PathLike[str] | Sequence[Prior]

CLASSIFIER = BUNDLED / "classifier.safetensors"
UNLIKELY = 0.17  # under this chance that the prior suits, the user is told
# On the classifier's odds: clipping and halls add pitches to one voice too, and it has heard no real drums.
WEIGHTS = {"harmony": 1 / 3, "drums": 4}
LEAST_SECONDS = 1.5  # too little to be sure of
_NAMES = {"voice": "a voice", "guitar": "a guitar", "mix": "a full mix", "drums": "drums", "bass": "a bass"}
_NAMES |= {"harmony": "several voices", "other": "another instrument"}


def as_priors(source: PriorSource) -> tuple[Prior, ...]:
    if isinstance(source, Prior):
        return (source,)
    if isinstance(source, str) or not isinstance(source, Sequence):
        return tuple(map(load_prior, AUTO_CHOICES)) if means_auto(source) else (load_prior(source),)
    priors: list[Any] = list(source)
    if not priors or not all(isinstance(each, Prior) and (len(priors) == 1 or each.typed.suits) for each in priors):
        raise UsageError("prior: to choose among several, give loaded priors whose prior.json says what each `suits`.")
    return tuple(priors)


def choose_prior(recording: Recording, priors: Sequence[Prior]) -> tuple[Prior, str]:
    """Choose the prior that best suits the sound. Also returns a warning, which is empty if that prior suits."""
    if not priors[0].typed.suits or not recording.passages:
        return priors[0], ""
    chances = classify(recording)
    prior = max(priors, key=lambda each: chances[each.typed.suits])
    suits, heard = prior.typed.suits, max(chances, key=chances.__getitem__)
    if chances[suits] >= UNLIKELY or recording.samples < LEAST_SECONDS * recording.rate:
        return prior, ""
    if len(priors) > 1:
        cause = f"sounds like {_NAMES[heard]}, which is out of scope, so only the fitted inverses ran"
        return prior, f"{recording.name}: {cause}."
    remedy = f"Try --prior {heard}." if heard in AUTO_CHOICES else "Expect harm, which --prior auto avoids."
    return prior, f"{recording.name}: sounds like {_NAMES[heard]}, but this prior is for one {suits}. {remedy}"


def classify(recording: Recording) -> dict[str, float]:
    """The chance of each of `SOUNDS`."""
    passages = (resample(each, recording.rate, RATE) for each in recording.passages)
    scores = [logits(_weights(), levels_of(mono), pitches_of(mono)) for mono in passages]
    mean = np.average(scores, axis=0, weights=[len(each) for each in recording.passages])
    odds = np.exp(mean - mean.max()) * [WEIGHTS.get(sound, 1) for sound in SOUNDS]
    return dict(zip(SOUNDS, (odds / odds.sum()).tolist(), strict=True))


@cache
def _weights() -> dict[str, np.ndarray]:
    return {name: weight.astype(np.float32) for name, weight in load_file(CLASSIFIER).items()}
