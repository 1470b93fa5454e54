"""What one run restores with: its options, and the choice of the prior that suits each recording."""

import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from loudar_jax.audio.samples import resample
from loudar_jax.codecs.mel import RATE
from loudar_jax.effects.kinds import Kinds, kinds_to_ask, kinds_to_keep
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.listener import EFFECTS, SOUNDS
from loudar_jax.hybrid.restorers.hybrid import has_work, is_selective
from loudar_jax.hybrid.waveform.calls import Steps
from loudar_jax.hybrid.waveform.listening import listening
from loudar_jax.hybrid.waveform.plan import Plan
from loudar_jax.priors.finding import AUTO_CHOICES, means_auto
from loudar_jax.priors.loading import listener_weights, load_prior
from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.recording import Recording

PriorSource = Prior | str | os.PathLike[str] | Sequence[Prior]

UNLIKELY = 0.18  # under this chance that any of the priors suits, the user is told
VOICE_ODDS = 5  # on the choice between them: a damaged voice can sound like a guitar, but hardly the reverse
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


def choose_prior(recording: Recording, priors: Sequence[Prior]) -> Steps[tuple[Prior, str]]:
    """Choose the prior that best suits the sound. Also returns a warning, which is empty if that prior suits."""
    if not priors[0].typed.suits or not recording.passages:
        return priors[0], ""
    chances = yield from classify(recording)
    # A guitar's low strings can pass for a bass, and a voice's prior would take their notes for thumps.
    odds = {"voice": VOICE_ODDS * chances["voice"], "guitar": chances["guitar"] + chances["bass"]}
    prior = max(priors, key=lambda each: odds[each.typed.suits])
    suits, heard = prior.typed.suits, max(chances, key=chances.__getitem__)
    if (
        sum(chances[sound] for sound in {each.typed.suits for each in priors}) >= UNLIKELY
        or recording.samples < LEAST_SECONDS * recording.rate
    ):
        return prior, ""
    if len(priors) > 1:
        cause = f"sounds like {_NAMES[heard]}, which is out of scope, so the prior was left out"
        return prior, f"{recording.name}: {cause}."
    remedy = f"Try --prior {heard}." if heard in AUTO_CHOICES else "Expect harm, which --prior auto avoids."
    return prior, f"{recording.name}: sounds like {_NAMES[heard]}, but this prior is for one {suits}. {remedy}"


def classify(recording: Recording) -> Steps[dict[str, float]]:
    """The chance of each of `SOUNDS`."""
    passages = [resample((x - x.mean()) / np.ptp(x), recording.rate, RATE) for x in recording.passages]
    heard = yield [listening(listener_weights(), mono) for mono in passages]
    odds = np.exp(np.average([each.result.sounds for each in heard], axis=0, weights=[len(x) + 1 for x in passages]))
    chances = dict(zip(SOUNDS, (odds / odds.sum()).tolist(), strict=True))
    # A hall or a crowd adds pitches to one voice too.
    if any(each.result.effects[EFFECTS.index(effect)] > 0 for each in heard for effect in ("reverb", "noise")):
        chances["voice"] += chances.pop("harmony")
    return chances


@dataclass(frozen=True)
class Options:
    prior: Prior
    seed: int = 0
    strength: float = 1.0
    batch_size: int | None = None  # stretches at once, over all local devices. It does not change the result.
    alternatives: tuple[Prior, ...] = ()  # one that suits a recording better takes the prior's place
    kept: frozenset[str] = frozenset()  # the kinds of effect to leave
    asked: frozenset[str] = frozenset()  # those to try, whatever the listener hears
    out_of_scope: bool = False  # no prior suits the recording, so only what needs none is run

    def __post_init__(self) -> None:
        if not isinstance(self.seed, numbers.Integral) or not 0 <= self.seed < 2**32:
            raise UsageError(f"seed: expected a whole number from 0 to {2**32 - 1}, got {self.seed!r}.")
        if not isinstance(self.strength, numbers.Real) or not 0 <= self.strength <= 1:
            raise UsageError(f"strength: expected a number from 0 to 1, got {self.strength!r}.")
        size = self.batch_size
        if size is not None and not (isinstance(size, numbers.Integral) and 1 <= size <= MAX_BATCH_SIZE):
            raise UsageError(f"batch_size: expected a whole number from 1 to {MAX_BATCH_SIZE}, got {size!r}.")
        _ = self.plan  # which refuses kinds that the prior cannot keep

    def chosen_for(self, recording: Recording) -> Steps[tuple["Options", str]]:
        """These options with the best prior for the recording alone, and a warning if even that one does not suit."""
        prior, warning = yield from choose_prior(recording, (self.prior, *self.alternatives))
        out_of_scope = bool(warning and self.alternatives)
        if self.kept and has_work(self.kept) and not is_selective(prior.restorer) and not warning:
            cause = "this prior's networks cannot be told what to keep, so only the waveform stages ran"
            warning = f"{recording.name}: {cause}."
        if (prior, out_of_scope) not in self._chosen:  # Takes share batches only where they share a plan.
            self._chosen[prior, out_of_scope] = replace(self, prior=prior, alternatives=(), out_of_scope=out_of_scope)
        return self._chosen[prior, out_of_scope], warning

    @cached_property
    def _chosen(self) -> dict[tuple[Prior, bool], "Options"]:
        return {}

    @cached_property
    def plans(self) -> list[Plan]:
        """One for each prior that may be chosen."""
        return [self.plan, *(prior.plan(self.kept, self.asked) for prior in self.alternatives)]

    @cached_property
    def plan(self) -> Plan:
        plan = self.prior.plan(self.kept, self.asked)
        if not self.out_of_scope:
            return plan
        # To the likelihood, a drum machine is a tremolo, a synthesiser a flanger, and a sequencer an echo.
        safe = [x for x in plan.unguided if x.cue not in ("tremolo", "delay", "echo") or x.inverse.kind in self.asked]
        return replace(plan, unguided=tuple(safe), guided=(), guide=None, restorer=None)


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
    return Options(prior, seed, strength, batch_size, tuple(alternatives), kept, kinds_to_ask(only))
