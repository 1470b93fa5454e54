"""A prior in memory: weights, with the codec and the settings that belong to them."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.models import hybrid
from loudar_jax.models.estimators import regress
from loudar_jax.operators.operator import Operator
from loudar_jax.priors.builders import build_denoiser, build_mode, build_network, build_sampler
from loudar_jax.sampling.loop import Fit, restore_latent, sample_latent
from loudar_jax.settings import Settings, override

ADJUSTABLE = ("hybrid", "sampler", "operator", "repair", "segment", "precision")


@dataclass(frozen=True, eq=False)
class Prior:
    """Made by `load_prior`."""

    spec: Settings  # the content of prior.json
    weights: dict[str, Any] = field(repr=False)  # by network name
    codec: Codec = field(repr=False)

    @property
    def kind(self) -> str:
        return self.spec["kind"]

    @property
    def sample_rate(self) -> int:
        return self.spec["sample_rate"]

    @property
    def level_db(self) -> float:
        """The RMS, in dBFS, to which a clip's loudest 400 ms are scaled before it is encoded."""
        return self.spec["level"]["rms_db"]

    @cached_property
    def network(self) -> nn.Module:
        return build_network(self.spec)

    @cached_property
    def denoise(self) -> Partial:
        """`denoise(z, sigma)`. A pytree, so that its weights pass through `jit` as arguments."""
        if self.kind not in ("diffusion", "hybrid"):
            raise UsageError(f"This {self.kind} prior has no unconditional denoiser. Use a diffusion prior.")
        return Partial(build_denoiser(self.spec), self.weights["network"])

    @cached_property
    def sampler(self) -> Settings:
        """The keywords of `restore_latent` that suit this prior."""
        return build_sampler(self.spec)

    @property
    def operator(self) -> Operator | None:
        return self.sampler.get("operator") if build_mode(self.spec) != "supervised" else None

    @property
    def repairs(self) -> Settings:
        """The waveform repairs, each on or off. They are blind, like EM, and run only with it."""
        return (self.operator and self.spec["repair"]) or {}

    @cached_property
    def estimate(self) -> Partial:
        """`estimate(key, z_y, operator_params=None, valid=None) → Fit`, for any kind of prior. A pytree too."""
        return Partial(_Estimator(json.dumps(self.spec, sort_keys=True)), self.weights)

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever the weights, the codec or a setting does."""
        digest = hashlib.sha256(json.dumps(self.spec, sort_keys=True).encode())
        for leaf in jax.tree.leaves((self.weights, self.codec)):
            digest.update(np.ascontiguousarray(leaf).tobytes())
        return digest.hexdigest()

    @property
    def adjustable(self) -> Settings:
        return {name: self.spec[name] for name in ADJUSTABLE if self.spec.get(name)}

    def with_settings(self, overrides: Mapping[str, Any]) -> "Prior":
        """A copy with other values for the settings in ADJUSTABLE, as in `{"sampler.steps": 10}`."""
        spec = {**self.spec, **override(self.adjustable, overrides)}
        if spec["operator"] and spec["operator"]["name"] != self.spec["operator"]["name"]:
            raise UsageError("operator.name: a prior keeps its operator. Pass another to restore_latent instead.")
        build_sampler(spec)
        build_network(spec)
        build_mode(spec)
        return replace(self, spec=spec)


@dataclass(frozen=True)
class _Estimator:
    """Holds the spec as text, so that priors with equal settings share one compilation."""

    spec_json: str

    def __call__(
        self, weights: dict[str, Any], key: Array, z_y: Array, operator_params: Any = None, valid: Array | None = None
    ) -> Fit:
        spec, params = json.loads(self.spec_json), weights["network"]
        denoiser, sampler = build_denoiser(spec), build_sampler(spec)
        mode, counted = build_mode(spec), jnp.ones(len(z_y)) if valid is None else jnp.asarray(valid)
        if mode != "supervised":
            denoise = Partial(denoiser, params)
            fit = restore_latent(key, z_y, denoise, **sampler, operator_params=operator_params, valid=valid)
            if mode == "blind":
                return fit
            return fit._replace(z0=hybrid.refine(z_y, fit.z0, _refiner(spec, weights), counted))
        if spec["kind"] == "hybrid":
            z0 = hybrid.supervised(z_y, _refiner(spec, weights), counted)
        elif spec["kind"] == "conditional":
            frames, channels = z_y.shape
            z0 = sample_latent(key, (frames, channels), Partial(denoiser, params, condition=z_y), **sampler)
        else:
            z0 = regress(denoiser.network, params, z_y, denoiser.frames)
        return Fit(z0, None, jnp.zeros_like(z0), None)


def _refiner(spec: Settings, weights: dict[str, Any]) -> Callable[[Array], Array]:
    # It bears twice its training length, and judges an effect better from more.
    frames = 2 * spec["networks"]["refiner"]["frames"]
    return partial(regress, build_network(spec, "refiner"), weights["refiner"], frames=frames)
