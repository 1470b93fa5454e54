"""What is trained: a new network from a config, or an existing prior's."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from loudar_jax.errors import UsageError
from loudar_jax.models.estimators import TIME_INPUTS
from loudar_jax.models.objectives import LOSSES
from loudar_jax.priors.builders import build_network
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.recipes import new_spec, with_refiner
from loudar_jax.settings import Settings, flatten
from loudar_jax.training.step import Model, Params


def trained_network(kind: str) -> str:
    """The name of the network that a config of this kind trains. A hybrid's diffusion prior comes from its base."""
    return "refiner" if kind == "hybrid" else "network"


def spec_of(config: ConfigDict, base: Prior | None = None) -> Settings:
    """The content of the new prior.json. A fine-tuned prior keeps its base's sampler and operator."""
    network = config.network.to_dict()
    if base is None:
        if config.kind == "hybrid":
            raise UsageError("kind: a hybrid adds a supervised network to a diffusion prior. Name that with --from.")
        return new_spec(kind=config.kind, codec=config.codec.name, network=network, recipe=config.recipe)
    if config.kind == "hybrid":
        return with_refiner(base.spec, network)
    spec = copy.deepcopy(base.spec)
    spec["networks"]["network"]["frames"] = config.network.frames
    return spec


def inherit(base: Prior, kind: str, overrides: Mapping[str, Any]) -> Settings:
    """`overrides`, and the settings that a config of this kind takes from its base."""
    network = base.spec["networks"].get(trained_network(kind), {})
    fixed = {f"network.{name}": network[name] for name in ("architecture", "width", "depth", "heads") if network}
    if kind != "hybrid":
        kind = "diffusion" if base.kind == "hybrid" else base.kind
    fixed |= {"kind": kind, "codec.name": base.codec.name, "recipe": ""}
    for key, value in flatten(overrides).items():
        if fixed.get(key, value) != value:
            raise UsageError(f"{key}: cannot change when fine-tuning. Drop this setting, or --from.")
    return {**({"network.frames": network["frames"]} if network else {}), **flatten(overrides), **fixed}


@dataclass(frozen=True)
class _AsFlow:
    """A converted network with another sign or time input, seen as the flow that the losses expect."""

    network: nn.Module
    sign: int
    time_input: str

    def apply(self, variables: Any, x: jax.Array, t: jax.Array, condition: jax.Array | None = None) -> jax.Array:
        time = TIME_INPUTS[self.time_input](t / jnp.maximum(1 - t, 1e-5))
        return -self.sign * jnp.asarray(self.network.apply(variables, x, time, condition))


def make_model(spec: Settings, compute: ConfigDict, name: str = "network") -> Model:
    sizes, kind = spec["networks"][name], spec["kind"]
    if kind == "hybrid":
        kind = "regressor" if name == "refiner" else "diffusion"
    network = build_network({**spec, "precision": compute.precision}, name).clone(remat=compute.remat)
    flow: Any = network
    if kind != "regressor" and (sizes["sign"], sizes["time_input"]) != (-1, "t"):
        flow = _AsFlow(network, sizes["sign"], sizes["time_input"])

    def init(key: jax.Array) -> Params:
        x = jnp.zeros((sizes["frames"], sizes["channels"]))
        return network.init(key, x, 0.0, x if kind == "conditional" else None)["params"]

    def loss(params: Params, key: jax.Array, example: jax.Array, time: jax.Array) -> jax.Array:
        return LOSSES[kind](flow, params, key, example[0], example[-1], time)

    return Model(init, loss)
