"""What one run restores with: its options, and the choice of the prior that suits each recording."""

import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import takewhile
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from loudar_jax.audio.samples import resample
from loudar_jax.codecs.mel import RATE
from loudar_jax.effect_kinds import EFFECT_KINDS, Kinds, kinds_to_keep
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.classifier import SOUNDS, levels_of, logits, pitches_of
from loudar_jax.hybrid.restorer import WaveformAlone, has_work, is_selective, keeping
from loudar_jax.priors.builders import build_inverses
from loudar_jax.priors.finding import AUTO_CHOICES, BUNDLED, means_auto
from loudar_jax.priors.loading import load_prior
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.spec import Repair
from loudar_jax.restoration.take.recording import Recording
from loudar_jax.restoration.take.segments import Layout
from loudar_jax.restoration.undoing import SHORTEST_SECONDS, Chain
from loudar_jax.restorers import Restorer

PriorSource = Prior | str | os.PathLike[str] | Sequence[Prior]

CLASSIFIER = BUNDLED / "classifier.safetensors"
UNLIKELY = 0.17  # under this chance that the prior suits, the user is told
# On the classifier's odds: clipping and halls add pitches to one voice too, and it has heard no real drums.
WEIGHTS = {"harmony": 1 / 3, "drums": 4}
LEAST_SECONDS = 1.5  # too little to be sure of
_NAMES = {"voice": "a voice", "guitar": "a guitar", "mix": "a full mix", "drums": "drums", "bass": "a bass"}
_NAMES |= {"harmony": "several voices", "other": "another instrument"}

MAX_BATCH_SIZE = 4096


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


@dataclass(frozen=True)
class Options:
    prior: Prior
    seed: int = 0
    strength: float = 1.0
    batch_size: int | None = None  # segments at once, over all local devices. It does not change the result.
    alternatives: tuple[Prior, ...] = ()  # one that suits a recording better takes the prior's place
    kept: frozenset[str] = frozenset()  # the kinds of effect to leave
    out_of_scope: bool = False  # no prior suits the recording, so only what needs none is run

    def __post_init__(self) -> None:
        if not isinstance(self.seed, numbers.Integral) or not 0 <= self.seed < 2**32:
            raise UsageError(f"seed: expected a whole number from 0 to {2**32 - 1}, got {self.seed!r}.")
        if not isinstance(self.strength, numbers.Real) or not 0 <= self.strength <= 1:
            raise UsageError(f"strength: expected a number from 0 to 1, got {self.strength!r}.")
        size = self.batch_size
        if size is not None and not (isinstance(size, numbers.Integral) and 1 <= size <= MAX_BATCH_SIZE):
            raise UsageError(f"batch_size: expected a whole number from 1 to {MAX_BATCH_SIZE}, got {size!r}.")
        if self.kept and not self.prior.codec.keeps_phase:
            raise UsageError("only, keep: this prior's codec makes the audio anew, and can keep no effect. Use voice.")

    def chosen_for(self, recording: Recording) -> tuple["Options", str]:
        """These options with the best prior for the recording alone, and a warning if even that one does not suit."""
        prior, warning = choose_prior(recording, (self.prior, *self.alternatives))
        if warning and self.alternatives:
            return replace(self, prior=prior, alternatives=(), out_of_scope=True), warning
        if self.kept and has_work(self.kept) and not is_selective(prior.restorer) and not warning:
            cause = "this prior's networks cannot be told what to keep, so only the waveform stages ran"
            warning = f"{recording.name}: {cause}."
        return replace(self, prior=prior, alternatives=()), warning

    @property
    def restorer(self) -> Restorer:
        return WaveformAlone() if self.out_of_scope else keeping(self.prior.audio_restorer, self.kept)

    @property
    def repairs(self) -> Repair:
        repairs, declips = self.prior.repairs, "distortion" not in self.kept
        return Repair(
            clipping=repairs.clipping and declips,
            curve=repairs.curve and declips and not self.out_of_scope,
            knots=repairs.knots,
            # An echo that is to stay is set aside too, or it would go with the reverb.
            echoes=repairs.echoes
            and not self.kept >= {"echo", "reverb"}
            and (self.cancels_loops or not self.out_of_scope),
        )

    @property
    def cancels_loops(self) -> bool:
        """Whether repeats that may be a loop are removed too, as they are under `--only echo`."""
        return self.kept == set(EFFECT_KINDS) - {"echo"}

    def chains(self, recording: Recording) -> tuple[Chain, Chain]:
        """Split the inverses into those that run before the prior, and those from the first that needs its estimate."""
        if not self.strength or recording.samples < SHORTEST_SECONDS * recording.rate:
            return {}, {}
        # To the likelihood, a drum machine is a tremolo and a synthesiser a flanger.
        kept = self.kept | {"modulation"} if self.out_of_scope else self.kept
        stages = [each for each in build_inverses(self.prior.repairs).items() if each[1].kind not in kept]
        unguided = dict(takewhile(lambda each: not each[1].guided, stages))
        return unguided, {} if self.out_of_scope else dict(stages[len(unguided) :])

    def layout(self, rate: int) -> Layout:
        """The prior's segments, in samples at a recording's own rate."""
        codec, spec = self.prior.codec, self.prior.typed
        sizes = codec.samples_for(spec.segment.frames), spec.segment.context * codec.hop, spec.segment.fade * codec.hop
        return Layout(*(size * rate // spec.sample_rate for size in (*sizes, codec.slack)))


def make_options(
    source: PriorSource,
    seed: int,
    strength: float,
    batch_size: int | None,
    only: Kinds | None = None,
    keep: Kinds | None = None,
) -> Options:
    kept = kinds_to_keep(only, keep)
    prior, *alternatives = as_priors(source)
    return Options(prior, seed, strength, batch_size, tuple(alternatives), kept)
