"""What one run restores with."""

import numbers
from dataclasses import dataclass, replace
from itertools import takewhile

from loudar_jax.effect_kinds import EFFECT_KINDS, Kinds, kinds_to_keep
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.selecting import WaveformAlone, has_work, is_selective, keeping
from loudar_jax.priors.builders import build_inverses
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.spec import Repair
from loudar_jax.restoration.choosing import PriorSource, as_priors, choose_prior
from loudar_jax.restoration.take.recording import Recording
from loudar_jax.restoration.take.segments import Layout
from loudar_jax.restoration.undoing import SHORTEST_SECONDS, Chain
from loudar_jax.restorers import Restorer

MAX_BATCH_SIZE = 4096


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
