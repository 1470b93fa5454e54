"""A prior in memory: weights, with the codec and the settings that belong to them."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import flax.linen as nn
import numpy as np
from jax import Array
from jax.tree_util import Partial

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.restorer import Hybrid
from loudar_jax.operators.operator import Operator
from loudar_jax.priors.builders import OPTIMIZER_SETTINGS
from loudar_jax.priors.fingerprint import fingerprint_of, names_built_in_parts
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


class _SpecField:
    """A dataclass field that takes the content of prior.json, and keeps only its typed form."""

    def __set__(self, prior: "Prior", spec: Settings) -> None:
        object.__setattr__(prior, "typed", parse(spec))

    def __get__(self, prior: "Prior | None", owner: type) -> Settings:
        if prior is None:
            raise AttributeError("spec")  # which tells `dataclass` that the field has no default
        view: Settings = nested_view(to_settings(prior.typed), lambda: self.__set__(prior, view))
        return view


@dataclass(frozen=True, eq=False)
class Prior:
    """A loaded prior, made by `load_prior`. `spec` and `sampler` are views: an edit of either takes effect."""

    spec: _SpecField = _SpecField()
    weights: dict[str, Any] = field(repr=False)  # type: ignore[misc]  # by network name
    codec: Codec = field(repr=False)  # type: ignore[misc]
    card: str = field(default="", repr=False)
    own_parts: Settings = field(default_factory=dict, repr=False)  # keywords of `sampler` that differ from the spec's
    _asked: frozenset[str] = field(default=frozenset(), repr=False)  # the settings that callers have changed
    typed: Spec = field(init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, (self.spec, self.weights, self.codec, self.card, self.own_parts)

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
        stored = self.typed.keywords()

        def keep_changes() -> None:
            edited = dict.fromkeys(stored) | view  # a deleted keyword becomes None, which is its default
            changes = {name: value for name, value in edited.items() if not _same(value, stored.get(name))}
            object.__setattr__(self, "own_parts", changes)

        view = View({name: each for name, each in (stored | self.own_parts).items() if each is not None}, keep_changes)
        return view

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

    @property
    def is_stock(self) -> bool:
        """Whether its spec and this package's code alone decide what it computes from its weights."""
        own_class = type(self) is not Prior or not type(self.codec).__module__.startswith("loudar_jax.")
        return not (own_class or self.own_parts) and names_built_in_parts(self.typed)

    @property
    def fingerprint(self) -> str:
        """A digest that changes whenever the weights, the codec, a setting or the code of a user's part does."""
        return fingerprint_of(self.typed, self.restorer, self.codec, bool(self.own_parts))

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
        changed = Prior(spec, self.weights, self.codec, self.card, _asked=asked)
        changed.sampler.update(parts)
        changed._check_solver_takes({*named, *parts, *(key.removeprefix("sampler.") for key in asked)})
        unused = _OF_EM if changed.typed.repairs() else (*_OF_EM, "repair.")
        if idle := [key for key in keys if key.startswith(unused) and self.typed.repair and not changed.operator]:
            warnings.warn(f"{idle[0]} does nothing while hybrid.mode is {spec['hybrid']['mode']}.", stacklevel=2)
        return changed

    def faster(self) -> "Prior":
        """A copy that trades a little quality for several times the speed, as `--fast` does."""
        return replace(self.with_settings(self.typed.fast_settings() | self.typed.fast_repairs()), _asked=self._asked)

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
        changed = replace(self)
        changed.sampler.update(parts)
        return changed.with_settings(settings)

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


class View(dict[str, Any]):
    """A dict that calls `edited` after each change. A copy of it is a plain dict."""

    def __init__(self, content: Mapping[str, Any], edited: Callable[[], None]) -> None:
        super().__init__(content)
        self.edited = edited

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def nested_view(content: Mapping[str, Any], edited: Callable[[], None]) -> View:
    sections = {name: nested_view(value, edited) for name, value in content.items() if isinstance(value, dict)}
    return View({**content, **sections}, edited)


def _reporting(method: Callable[..., Any]) -> Callable[..., Any]:
    def edit(view: View, /, *arguments: Any, **keywords: Any) -> Any:
        result = method(view, *arguments, **keywords)
        view.edited()
        return result

    return edit


for _name in ("__setitem__", "__delitem__", "__ior__", "update", "setdefault", "pop", "popitem", "clear"):
    setattr(View, _name, _reporting(getattr(dict, _name)))
