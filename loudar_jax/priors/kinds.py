"""The spec of each kind of prior: what it holds, what restores with it, and how it is trained."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Literal, cast

import flax.linen as nn
import jax
import msgspec
import numpy as np
from jax import Array
from jax.tree_util import Partial

from loudar_jax.backend.cpu import host_device
from loudar_jax.codecs import mel
from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.learned import Autoencoder, LearnedCodec, reconstruction_loss
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.losses import pair_loss, unet_loss
from loudar_jax.hybrid.networks.two_stage import TwoStage
from loudar_jax.hybrid.restorers.hybrid import Hybrid, Learned, Refiner
from loudar_jax.hybrid.restorers.paper import Blind, Conditional, Regressor, Restorer
from loudar_jax.hybrid.restorers.thresholds import Thresholded
from loudar_jax.models.estimators import AsFlow, Regression, parameter_shapes
from loudar_jax.models.objectives import conditional_loss, diffusion_loss, regressor_loss
from loudar_jax.priors import registry
from loudar_jax.priors.builders import build_denoiser, build_inverses, build_network, build_sampler
from loudar_jax.priors.recipes import FAST
from loudar_jax.priors.spec import Count, Level, Mode, Network, Own, Part, Repair, Sampler, Schedule, Section, Segments
from loudar_jax.sampling.scheme import Scheme
from loudar_jax.settings import Settings

Weights = Mapping[str, Any]  # by network name
ExampleLoss = Callable[[Any, Array, Any, Array], Array]  # (params, key, one example, flow time) ↦ scalar


class Spec(Section, frozen=True, kw_only=True, tag_field="kind"):
    format_version: Count
    codec: Part
    codec_digest: str = ""  # of a registered codec's weights, which the prior does not hold
    sample_rate: Count
    level: Level = Level()
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    networks: dict[str, Network]
    segment: Segments
    repair: Repair | None = None
    suits: Literal["", "voice", "guitar"] = ""  # if given, other sounds get a warning

    summary: ClassVar[str]  # for its card
    trains: ClassVar[str] = "network"  # the one that a config of this kind trains
    losses: ClassVar[dict[str, Callable[..., Any]]]  # by network
    paired: ClassVar[bool] = True  # it learns from degraded audio too
    noisy: ClassVar[bool] = True  # its loss depends on a noise level
    conditioned: ClassVar[bool] = False

    def __hash__(self) -> int:  # Some sections are dicts.
        return hash(msgspec.json.encode(self, order="sorted"))

    @classmethod
    def kind(cls) -> str:
        return str(cls.__struct_config__.tag)

    def network(self, name: str = "network") -> nn.Module:
        return build_network(self.networks[name], self.precision)

    def weight_shapes(self) -> dict[str, Any]:
        return {
            name: parameter_shapes(self.network(name), sizes.channels, self.conditioned, sizes.frames)
            for name, sizes in self.networks.items()
        }

    def keywords(self) -> Settings:
        """The keywords of its `Scheme`."""
        return {}

    def denoiser(self, weights: Weights) -> Partial:
        raise UsageError(f"A {self.kind()} prior has no unconditional denoiser. Use a diffusion prior.")

    def restorer(self, weights: Weights, scheme: Scheme) -> Restorer:
        raise NotImplementedError

    def example_loss(self, name: str, network: Any, audio_share: float) -> ExampleLoss:
        """The training loss of one example, which holds the clean latent and then any degraded one."""
        sizes, loss = self.networks[name], self.losses[name]
        if getattr(network, "is_spectral", False):
            loss = unet_loss
        elif loss is not regressor_loss and (sizes.sign, sizes.time_input) != (-1, "t"):
            network = AsFlow(network, sizes.sign, sizes.time_input)
        return lambda params, key, example, time: loss(network, params, key, example[0], example[-1], time)

    def learns_from_waveforms(self, name: str) -> bool:
        """Whether that network's examples come from `pair_maker`, and not from the codec."""
        return False

    def pair_maker(self, weights: Weights) -> Callable[..., Any]:
        raise NotImplementedError

    def codec_to_store(self, weights: Weights, codec: Codec) -> Codec:
        return codec

    def repairs(self) -> Repair | None:
        """The waveform repairs that run in this mode."""
        return self.repair

    def listens(self) -> bool:
        """Whether the listener chooses what runs."""
        return False

    def fast_settings(self) -> Settings:
        return {}

    def fast_repairs(self) -> Settings:
        repairs = self.repairs() or Repair()
        faster = {"inverses": (), "knots": min(repairs.knots, Repair().knots)}
        return {f"repair.{name}": value for name, value in faster.items() if value != getattr(repairs, name)}

    def check(self) -> None:
        """Check what the types cannot, by building every part, so that a wrong one is refused early."""
        if self.networks.keys() != self.losses.keys():
            raise UsageError(f"networks: a {self.kind()} prior has {' and '.join(self.losses)}.")
        on_mel = self.codec.name == mel.MelCodec.name
        for name, sizes in self.networks.items():
            suits = on_mel and self.losses[name] is regressor_loss and sizes.width >= 8
            if getattr(self.network(name), "is_spectral", False) and not suits:
                cause = f"{sizes.architecture} is a regressor on the mel codec, of width 8 or more"
                raise UsageError(f"architecture: {cause}. Use dit.")
            if isinstance(self.network(name), TwoStage) and name != "refiner":
                raise UsageError("architecture: two_stage is a hybrid's network. Use unet, or the kind hybrid.")
            is_codec = self.losses[name] is reconstruction_loss
            if isinstance(self.network(name), Autoencoder) != is_codec or (is_codec and not on_mel):
                raise UsageError("architecture: an autoencoder over mel is a codec, and no more. Use --config codec.")
        if on_mel and self.sample_rate != mel.RATE:
            raise UsageError(f"sample_rate: the mel codec works at {mel.RATE} Hz only.")
        if self.repair and not on_mel:
            registry.factory_of("codec", self.codec.name, "codec.name")  # a misspelt one is the likelier cause
            raise UsageError("repair: only a prior on the mel codec has any. Set it to null.")
        build_inverses(self.repair or Repair())
        self.keywords()


class DiffusionSpec(Spec, frozen=True, kw_only=True, tag="diffusion"):
    operator: Part
    sampler: Sampler
    solver: Own = {}  # noqa: RUF012 (msgspec copies it)
    guidance: Own = {}  # noqa: RUF012

    summary: ClassVar[str] = "A diffusion prior of clean audio"
    losses: ClassVar[dict[str, Callable[..., Any]]] = {"network": diffusion_loss}
    paired: ClassVar[bool] = False

    def keywords(self) -> Settings:
        return build_sampler(self.sampler, self.operator, {"solver": self.solver, "guidance": self.guidance})

    def restorer(self, weights: Weights, scheme: Scheme) -> Restorer:
        return Blind(self.denoiser(weights), scheme)

    def fast_settings(self) -> Settings:
        fast = FAST.get(self.codec.name, FAST["paper"])
        return {"sampler": fast} if fast["steps"] < self.sampler.steps else {}

    def denoiser(self, weights: Weights) -> Partial:
        return Partial(build_denoiser(self.networks["network"], self.precision), weights["network"])


class HybridSpec(DiffusionSpec, frozen=True, kw_only=True, tag="hybrid"):
    hybrid: Mode = Mode()

    summary: ClassVar[str] = (
        "A **supervised** network, trained on degraded and clean pairs, beside an unsupervised diffusion prior,"
    )
    trains: ClassVar[str] = "refiner"
    losses: ClassVar[dict[str, Callable[..., Any]]] = {"network": diffusion_loss, "refiner": regressor_loss}
    paired: ClassVar[bool] = True
    noisy: ClassVar[bool] = False

    def restorer(self, weights: Weights, scheme: Scheme) -> Restorer:
        em = Blind(self.denoiser(weights), scheme)
        if not self.hybrid.runs_network:
            return em
        return Hybrid(em if self.hybrid.runs_sampler else None, self._refiner(weights["refiner"]))

    def example_loss(self, name: str, network: Any, audio_share: float) -> ExampleLoss:
        if not self.learns_from_waveforms(name):
            return super().example_loss(name, network, audio_share)
        # The times of a batch are spread evenly, so they can pick the share.
        return lambda params, key, pair, time: pair_loss(network, params, pair, time < audio_share)

    def learns_from_waveforms(self, name: str) -> bool:
        return isinstance(self.network(name), TwoStage)

    def pair_maker(self, weights: Weights) -> Callable[..., Any]:
        from loudar_jax.hybrid.pairs.maker import PairMaker  # the effects are slow to import

        sizes, blind = self.networks["refiner"], Blind(self.denoiser(weights), Scheme(**self.keywords()))
        selective = sizes.own.get("selective", False)
        return partial(PairMaker, frames=sizes.frames, selective=selective, blind=jax.device_put(blind, host_device()))

    def repairs(self) -> Repair | None:
        return self.repair if self.hybrid.runs_stages else None

    def listens(self) -> bool:
        # It knows the effects on voices and guitars. The other two modes are there to measure one part alone.
        return bool(self.suits) and self.hybrid.runs_stages and self.hybrid.runs_network

    def fast_settings(self) -> Settings:
        if self.hybrid.mode == "blind":
            return super().fast_settings()
        return {"hybrid.mode": "fast"} if self.hybrid.mode == "both" else {}

    def _refiner(self, params: Any) -> Refiner:
        # Twice the training length works, and gives more evidence of the effect.
        network, frames = self.network("refiner"), 2 * self.networks["refiner"].frames
        if isinstance(network, TwoStage):
            return Learned(params, np.zeros(len(EFFECT_KINDS), np.float32), network, frames)
        return Thresholded(Partial(Regression(network, frames), params))


class ConditionalSpec(Spec, frozen=True, kw_only=True, tag="conditional"):
    repair: None = None
    operator: None = None
    sampler: Schedule

    summary: ClassVar[str] = "A supervised diffusion model of clean audio, given the degraded,"
    losses: ClassVar[dict[str, Callable[..., Any]]] = {"network": conditional_loss}
    conditioned: ClassVar[bool] = True

    def keywords(self) -> Settings:
        return msgspec.structs.asdict(self.sampler)

    def fast_settings(self) -> Settings:
        return {"sampler.steps": -(-self.sampler.steps // 4)}

    def restorer(self, weights: Weights, scheme: Scheme) -> Restorer:
        denoiser = build_denoiser(self.networks["network"], self.precision)
        return Conditional(Partial(denoiser, weights["network"]), scheme)


class RegressorSpec(Spec, frozen=True, kw_only=True, tag="regressor"):
    repair: None = None
    operator: None = None
    sampler: Section = Section()

    summary: ClassVar[str] = "A supervised regressor from degraded to clean audio"
    losses: ClassVar[dict[str, Callable[..., Any]]] = {"network": regressor_loss}
    noisy: ClassVar[bool] = False

    def restorer(self, weights: Weights, scheme: Scheme) -> Restorer:
        regression = Regression(self.network(), self.networks["network"].frames)
        return Regressor(Partial(regression, weights["network"]))


class CodecSpec(RegressorSpec, frozen=True, kw_only=True, tag="codec"):
    """A trained codec is stored as a prior is. Restoring with it gives its round trip."""

    summary: ClassVar[str] = "A codec for `codec.source`: an autoencoder of clean audio"
    losses: ClassVar[dict[str, Callable[..., Any]]] = {"network": reconstruction_loss}
    paired: ClassVar[bool] = False

    def codec_to_store(self, weights: Weights, codec: Codec) -> Codec:
        return LearnedCodec(weights["network"], cast(Autoencoder, self.network()))


KINDS: dict[str, type[Spec]] = {
    kind.kind(): kind for kind in (DiffusionSpec, HybridSpec, ConditionalSpec, RegressorSpec, CodecSpec)
}
