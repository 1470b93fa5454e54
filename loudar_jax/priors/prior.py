"""A prior in memory: weights, with the codec and the settings that belong to them."""

import json
import warnings
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NoReturn

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from safetensors.numpy import load_file

from loudar_jax.backend.precision import resolve_precision
from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.restorer import Hybrid, keeping
from loudar_jax.hybrid.waveform.plan import Plan
from loudar_jax.hybrid.waveform.segments import Layout
from loudar_jax.operators.operator import Operator, PhysicalOperator
from loudar_jax.priors.builders import OPTIMIZER_SETTINGS, build_stages
from loudar_jax.priors.finding import BUNDLED
from loudar_jax.priors.fingerprint import fingerprint_of
from loudar_jax.priors.kinds import HybridSpec, Spec
from loudar_jax.priors.parsing import SELECTORS, adjustable, adjusted, parse, to_settings
from loudar_jax.priors.spec import Repair
from loudar_jax.restorers import Keywords, Restorer
from loudar_jax.sampling.loop import Fit
from loudar_jax.sampling.scheme import KEYWORDS, make_scheme
from loudar_jax.settings import Settings, flatten, suggest

_OF_EM = ("sampler.", "operator.", "solver.", "guidance.")
_OF_THE_SCHEDULE = ("steps", "sigma_max", "sigma_min", "rho", "sigmas", "churn", "churn_window")
# Settings that an object, given for the keyword, leaves with nothing to do.
_SUPERSEDED = {
    "optimizer": tuple(f"sampler.{name}" for name in OPTIMIZER_SETTINGS),
    "sigmas": ("sampler.steps", "sampler.sigma_max", "sampler.sigma_min", "sampler.rho"),
    **{role: (f"{role}.",) for role in SELECTORS.values()},
}


@cache
def listener_weights() -> dict[str, np.ndarray]:
    return load_file(BUNDLED / "listener.safetensors")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, init=False)
class Prior:
    """A loaded prior, made by `load_prior`. It is an immutable pytree, so it passes through `jit`."""

    typed: Spec
    weights: dict[str, Any] = field(repr=False)  # by network name
    codec: Codec = field(repr=False)
    card: str = field(repr=False)
    own_parts: Keywords = field(repr=False)  # keywords of `sampler` that differ from the spec's
    listener: Any = field(repr=False)  # its weights, if it chooses what this prior runs
    _asked: frozenset[str] = field(repr=False)  # the settings that callers have changed

    def __init__(
        self,
        spec: Mapping[str, Any],
        weights: dict[str, Any],
        codec: Codec,
        card: str = "",
        own_parts: Mapping[str, Any] | None = None,
        asked: frozenset[str] = frozenset(),
    ) -> None:
        typed, parts = parse(spec), Keywords(own_parts or {})
        listener = listener_weights() if typed.listens() else None
        vars(self).update(typed=typed, card=card, _asked=asked)
        vars(self).update(weights=weights, codec=codec, own_parts=parts, listener=listener)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Hashable]:
        settings = json.dumps(to_settings(self.typed)), self.card, self._asked
        return (self.weights, self.codec, self.own_parts, self.listener), settings

    @classmethod
    def tree_unflatten(cls, settings: Any, leaves: tuple[Any, ...]) -> "Prior":
        (spec, card, asked), (weights, codec, parts, listener) = settings, leaves
        prior = cls(json.loads(spec), weights, codec, card, parts, asked)
        vars(prior)["listener"] = listener
        return prior

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, (self.spec, self.weights, self.codec, self.card, dict(self.own_parts))

    @property
    def spec(self) -> Settings:
        """The content of `prior.json`."""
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
        """The keywords of `restore_latent` that suit this prior."""
        return ReadOnly(
            {name: each for name, each in (self.typed.keywords() | self.own_parts).items() if each is not None}
        )

    @property
    def restorer(self) -> Restorer:
        self._check_keywords(self.own_parts)
        return self.typed.restorer(self.weights, Keywords(self.sampler))

    @property
    def audio_restorer(self) -> Restorer:
        """The restorer for recordings. A hybrid may skip the sampler, unless the user has changed that."""
        restorer, spec = self.restorer, self.typed
        if (
            isinstance(restorer, Hybrid)
            and isinstance(spec, HybridSpec)
            and not (spec.hybrid.sampler or self.own_parts)
        ):
            return replace(restorer, runs_em=False)
        return restorer

    @property
    def denoise(self) -> Partial:
        """`denoise(z, sigma)`. A pytree, so that its weights pass through `jit` as arguments."""
        if (denoise := self.typed.restorer(self.weights, Keywords()).denoise) is None:
            raise UsageError(f"This {self.kind} prior has no unconditional denoiser. Use a diffusion prior.")
        return denoise

    @property
    def estimate(self) -> Partial:
        """`estimate(key, z_y, operator_params=None, valid=None) → Fit`, for any kind of prior. A pytree too."""
        return Partial(_estimate, self.restorer)

    @property
    def operator(self) -> Operator | None:
        return self.restorer.operator

    @property
    def repairs(self) -> Repair:
        return self.typed.repairs() or Repair()

    def plan(self, kept: frozenset[str] = frozenset(), asked: frozenset[str] = frozenset()) -> Plan:
        """What a restore runs, to remove all but the `kept` kinds of effect."""
        codec, segment, restorer = self.codec, self.typed.segment, self.audio_restorer
        if kept and not codec.keeps_phase:
            raise UsageError("only, keep: this prior's codec makes the audio anew, and can keep no effect. Use voice.")
        unguided, guided = build_stages(self.repairs, kept)
        operator = restorer.operator if self.sampler.get("operator_params") is None else None
        return Plan(
            rate=self.sample_rate,
            level=10 ** (self.level_db / 20),
            listener=self.listener,
            unguided=tuple(unguided),
            guide=restorer,
            guided=tuple(guided),
            restorer=keeping(restorer, kept),
            codec=codec.with_precision(resolve_precision(self.typed.precision)),
            frames=segment.frames,
            layout=Layout(
                codec.samples_for(segment.frames), segment.context * codec.hop, segment.fade * codec.hop, codec.slack
            ),
            first_fit=_first_fit(operator) if isinstance(operator, PhysicalOperator) else None,
            kept=kept,
            asked=asked,
        )

    @property
    def fingerprint(self) -> str:
        """A digest that changes whenever the weights, the codec, a setting or the code of a user's part does."""
        return fingerprint_of(self.typed, self.restorer, self.codec, self.listener, bool(self.own_parts))

    @property
    def adjustable(self) -> Settings:
        return adjustable(self.spec)

    def with_settings(self, overrides: Mapping[str, Any]) -> "Prior":
        """A copy with other settings, as in `{"sampler.steps": 10}` or `{"operator.name": "low_rank"}`."""
        keys = flatten(overrides).keys()
        samples = isinstance(self.typed, HybridSpec) and any(key.startswith(_OF_EM) for key in keys)
        spec = adjusted(self.spec, ({"hybrid.sampler": True} if samples else {}) | flatten(overrides))
        named = {SELECTORS.get(key, key.removeprefix("sampler.")) for key in keys}
        parts = {name: value for name, value in self.own_parts.items() if name not in named}
        asked = frozenset(key for key in (*self._asked, *keys) if key not in SELECTORS)
        for name, key in ((name, key) for name in parts for key in sorted(asked)):
            if key.startswith(_SUPERSEDED.get(name, ())):
                raise UsageError(f"{key}: would do nothing, as this prior was given its {name} as an object.")
        changed = Prior(spec, self.weights, self.codec, self.card, parts, asked)
        changed._check_solver_takes({*named, *parts, *(key.removeprefix("sampler.") for key in asked)})
        unused = _OF_EM if changed.typed.repairs() else (*_OF_EM, "repair.")
        if idle := [key for key in keys if key.startswith(unused) and self.typed.repair and not changed.operator]:
            warnings.warn(f"{idle[0]} does nothing while hybrid.mode is {spec['hybrid']['mode']}.", stacklevel=2)
        return changed

    def faster(self) -> "Prior":
        """A copy that trades a little quality for several times the speed, as `--fast` does."""
        fast = self.with_settings(self.typed.fast_settings() | self.typed.fast_repairs())
        return Prior(fast.spec, self.weights, self.codec, self.card, fast.own_parts, self._asked)

    def with_sampler(self, **keywords: Any) -> "Prior":
        """A copy that restores with other keywords of `restore_latent`, such as your own `operator` or `guidance`."""
        self._check_keywords(keywords)
        stored, settings, parts = flatten(self.spec), {}, {}
        for name, value in keywords.items():
            key = "operator.name" if name == "operator" else f"sampler.{name}"
            value = value.item() if isinstance(value, np.generic) else value
            if key in stored and isinstance(value, int | float | str):
                settings[key] = value
            else:
                parts[name] = value
        usual = self.typed.keywords()
        parts = {name: value for name, value in (self.own_parts | parts).items() if not _same(value, usual.get(name))}
        return Prior(self.spec, self.weights, self.codec, self.card, parts, self._asked).with_settings(settings)

    def _check_keywords(self, keywords: Collection[str]) -> None:
        if not keywords:
            return
        fits = self.typed.restorer(self.weights, Keywords()).operator is not None
        for name in keywords:
            if name not in KEYWORDS:
                raise UsageError(f"{name}: restore_latent has no such keyword. {suggest(name, list(KEYWORDS))}")
            if not fits and not (self.typed.conditioned and name in _OF_THE_SCHEDULE):
                raise UsageError(f"{name}: would do nothing, as this prior restores by a supervised network alone.")

    def _check_solver_takes(self, keywords: Collection[str]) -> None:
        for name in make_scheme(**self.sampler).solver.ignores:
            if name in keywords:
                raise UsageError(f"{name}: would do nothing, as this solver takes none. Leave it out.")


def _same(value: Any, other: Any) -> bool:
    return value is other or (isinstance(value, int | float | str) and value == other)


def _estimate(restorer: Restorer, key: Array, z_y: Array, operator_params: Any = None, valid: Any = None) -> Fit:
    return restorer.estimate(key, z_y, operator_params, valid)


@jax.jit(static_argnums=0)
def _first_fit(operator: Operator) -> Any:
    return operator.init(jax.random.key(0), jnp.zeros((1, 1)))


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
