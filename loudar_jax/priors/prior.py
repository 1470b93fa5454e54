"""A prior in memory: weights, with the codec and the settings that belong to them."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import flax.linen as nn
import numpy as np
from flax import struct
from jax import Array
from jax.tree_util import Partial

from loudar_jax.backend.precision import resolve_precision
from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.restorers.hybrid import keeping
from loudar_jax.hybrid.restorers.paper import Restorer
from loudar_jax.hybrid.waveform.plan import Plan
from loudar_jax.hybrid.waveform.segments import Layout
from loudar_jax.priors.builders import OPTIMIZER_SETTINGS, build_stages
from loudar_jax.priors.fingerprint import fingerprint_of
from loudar_jax.priors.kinds import DiffusionSpec, HybridSpec, Spec
from loudar_jax.priors.parsing import SELECTORS, adjusted, to_settings
from loudar_jax.priors.spec import Repair
from loudar_jax.sampling.keywords import Keywords
from loudar_jax.sampling.loop import Fit
from loudar_jax.sampling.scheme import SCHEDULE, Scheme
from loudar_jax.settings import Settings, flatten

_OF_EM = ("sampler.", "operator.", "solver.", "guidance.")
# Settings that an object, given for the keyword, leaves with nothing to do.
_SUPERSEDED = {
    "optimizer": tuple(f"sampler.{name}" for name in OPTIMIZER_SETTINGS),
    "sigmas": ("sampler.steps", "sampler.sigma_max", "sampler.sigma_min", "sampler.rho"),
    **{role: (f"{role}.",) for role in SELECTORS.values()},
}


@struct.dataclass(eq=False)
class Prior:
    """A loaded prior, made by `load_prior`. It is an immutable pytree, so it passes through `jit`."""

    typed: Spec = struct.field(pytree_node=False)
    weights: dict[str, Any] = struct.field(repr=False)  # by network name
    codec: Codec = struct.field(repr=False)
    card: str = struct.field(pytree_node=False, repr=False, default="")
    # The listener's weights; keywords of `sampler` that differ from the spec's; the settings that callers have changed.
    listener: Any = struct.field(repr=False, default=None)
    own_parts: Keywords = struct.field(repr=False, default_factory=Keywords)
    asked: frozenset[str] = struct.field(pytree_node=False, repr=False, default=frozenset())

    @property
    def spec(self) -> Settings:
        """The content of `prior.json`, read-only."""
        return _read_only(to_settings(self.typed))

    @property
    def kind(self) -> str:
        return self.typed.kind()

    @property
    def sample_rate(self) -> int:
        return self.typed.sample_rate

    @property
    def level_db(self) -> float:
        """The RMS, in dBFS, to which a clip's loudest 400 ms are scaled before it is encoded."""
        return self.typed.level.rms_db

    @property
    def network(self) -> nn.Module:
        return self.typed.network()

    @property
    def sampler(self) -> Settings:
        """The keywords of `Scheme` and `restore_latent` that suit this prior."""
        return ReadOnly(
            {name: each for name, each in (self.typed.keywords() | self.own_parts).items() if each is not None}
        )

    @property
    def scheme(self) -> Scheme:
        """`sampler`, bound."""
        return Scheme(**self.sampler)

    @property
    def restorer(self) -> Restorer:
        return self.typed.restorer(self.weights, self.scheme)

    @property
    def denoise(self) -> Partial:
        """`denoise(z, sigma)`. A pytree, so that its weights pass through `jit` as arguments."""
        return self.typed.denoiser(self.weights)

    @property
    def estimate(self) -> Partial:
        """`estimate(key, z_y, operator_params=None, valid=None) → Fit`, as restoring runs it. A pytree too."""
        return Partial(_estimate, self.restorer)

    @property
    def repairs(self) -> Repair:
        return self.typed.repairs() or Repair()

    def plan(self, kept: frozenset[str] = frozenset(), asked: frozenset[str] = frozenset()) -> Plan:
        codec, segment, restorer = self.codec, self.typed.segment, self.restorer
        if kept and not codec.keeps_phase:
            raise UsageError("only, keep: this prior's codec makes the audio anew, and can keep no effect. Use voice.")
        unguided, guided = build_stages(self.repairs, kept)
        return Plan(
            rate=self.sample_rate,
            level=10 ** (self.level_db / 20),
            listener=self.listener if self.typed.listens() else None,
            unguided=tuple(unguided),
            guide=restorer,
            guided=tuple(guided),
            restorer=keeping(restorer, kept),
            codec=codec.with_precision(resolve_precision(self.typed.precision)),
            frames=segment.frames,
            layout=Layout(
                codec.samples_for(segment.frames), segment.context * codec.hop, segment.fade * codec.hop, codec.slack
            ),
            kept=kept,
            asked=asked,
        )

    @property
    def fingerprint(self) -> str:
        """A digest that changes whenever the weights, the codec, a setting or the code of a user's part does."""
        return fingerprint_of(self.typed, self.restorer, self.codec, self.listener, bool(self.own_parts))

    def with_settings(self, overrides: Mapping[str, Any]) -> "Prior":
        """A copy with other settings, as in `{"sampler.steps": 10}` or `{"operator.name": "low_rank"}`."""
        keys = flatten(overrides).keys()
        samples = isinstance(self.typed, HybridSpec) and any(key.startswith(_OF_EM) for key in keys)
        spec = adjusted(self.typed, ({"hybrid.sampler": True} if samples else {}) | flatten(overrides))
        named = {SELECTORS.get(key, key.removeprefix("sampler.")) for key in keys}
        parts = Keywords({name: value for name, value in self.own_parts.items() if name not in named})
        asked = frozenset(key for key in (*self.asked, *keys) if key not in SELECTORS)
        for name, key in ((name, key) for name in parts for key in sorted(asked)):
            if key.startswith(_SUPERSEDED.get(name, ())):
                raise UsageError(f"{key}: would do nothing, as this prior was given its {name} as an object.")
        changed = replace(self, typed=spec, own_parts=parts, asked=asked)
        chosen = {*named, *parts, *(key.removeprefix("sampler.") for key in asked)}
        changed.scheme.replace(**{name: x for name, x in changed.sampler.items() if name in chosen})  # refuses the idle
        if isinstance(spec, HybridSpec) and not spec.hybrid.runs_sampler:
            unused = _OF_EM if spec.hybrid.runs_stages else (*_OF_EM, "repair.")
            if idle := [key for key in keys if key.startswith(unused)]:
                warnings.warn(f"{idle[0]} does nothing while hybrid.mode is {spec.hybrid.mode}.", stacklevel=2)
        return changed

    def faster(self) -> "Prior":
        """A copy that trades a little quality for several times the speed, as `--fast` does."""
        return replace(self.with_settings(self.typed.fast_settings() | self.typed.fast_repairs()), asked=self.asked)

    def with_sampler(self, **keywords: Any) -> "Prior":
        """A copy that restores with other keywords of `Scheme`, such as your own `operator` or `guidance`."""
        stored, settings, parts = flatten(self.spec), {}, {}
        for name, value in keywords.items():
            if not isinstance(self.typed, DiffusionSpec) and not (self.typed.conditioned and name in SCHEDULE):
                raise UsageError(f"{name}: would do nothing, as this prior restores by a supervised network alone.")
            key = "operator.name" if name == "operator" else f"sampler.{name}"
            value = value.item() if isinstance(value, np.generic) else value
            if key in stored and isinstance(value, int | float | str):
                settings[key] = value
            else:
                parts[name] = value
        usual = self.typed.keywords()
        parts = {name: value for name, value in (self.own_parts | parts).items() if not _same(value, usual.get(name))}
        if parts and isinstance(self.typed, HybridSpec):
            settings["hybrid.sampler"] = True
        return replace(self, own_parts=Keywords(parts)).with_settings(settings)


def _same(value: Any, other: Any) -> bool:
    return value is other or (isinstance(value, int | float | str) and value == other)


def _estimate(restorer: Restorer, key: Array, z_y: Array, operator_params: Any = None, valid: Any = None) -> Fit:
    return restorer.estimate(key, z_y, operator_params, valid)


class ReadOnly(dict[str, Any]):
    """A dict that refuses edits. A copy of it is a plain dict."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UsageError(
            "A prior cannot be edited. Make another, by prior.with_settings({…}) or prior.with_sampler(…)."
        )

    __setitem__ = __delitem__ = __ior__ = update = setdefault = pop = popitem = clear = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _read_only(settings: Settings) -> ReadOnly:
    return ReadOnly({name: _read_only(each) if isinstance(each, dict) else each for name, each in settings.items()})
