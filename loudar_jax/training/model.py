"""What is trained: a new network from a config, or an existing prior's."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.models.estimators import TIME_INPUTS, initial_params
from loudar_jax.models.objectives import regressor_loss
from loudar_jax.models.two_stage import Pair, TwoStage, pair_loss
from loudar_jax.priors import registry
from loudar_jax.priors.builders import build_network
from loudar_jax.priors.codecs import weights_digest
from loudar_jax.priors.kinds import KINDS
from loudar_jax.priors.parsing import adjusted, parse
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.recipes import new_spec, with_refiner
from loudar_jax.settings import Settings, flatten
from loudar_jax.training.presets import RESTORING
from loudar_jax.training.step import Model, Params


def trained_by(config: ConfigDict) -> str:
    """The name of the network that a config trains."""
    return KINDS[config.kind].trains


def learns_from_waveforms(config: ConfigDict, spec: Settings) -> bool:
    return isinstance(parse(spec).network(trained_by(config)), TwoStage)


def spec_of(config: ConfigDict, base: Prior | None = None, codec: Codec | None = None) -> Settings:
    """The content of the new prior.json. A fine-tuned prior keeps its base's sampler and operator."""
    network, kind = config.network.to_dict(), KINDS[config.kind]
    if base is None:
        if kind.trains != "network":
            raise UsageError("kind: a hybrid adds a supervised network to a diffusion prior. Name that with --from.")
        spec = new_spec(kind=config.kind, codec=config.codec.name, network=network, recipe=config.recipe)
        if codec:
            spec["networks"]["network"]["channels"] = codec.channels
        if codec and not registry.is_stock("codec", config.codec.name):
            spec["codec"] = {name: value for name, value in config.codec.items() if name != "source"}
            spec["sample_rate"], spec["codec_digest"] = codec.sample_rate, weights_digest(codec)
    elif kind.trains == "refiner":
        spec = with_refiner(base.spec, network)
    else:
        spec = copy.deepcopy(base.spec)
        spec["networks"]["network"]["frames"] = config.network.frames
    spec["suits"] = config.card.suits  # not the base's, which may be tuned to any instrument
    return adjusted(spec, {section: config[section].to_dict() for section in RESTORING if config[section]})


def inherit(base: Prior, kind: str, overrides: Mapping[str, Any]) -> Settings:
    """`overrides`, and the settings that a config of this kind takes from its base."""
    trained, spec = KINDS[kind].trains, base.typed
    network = base.spec["networks"].get(trained, {})
    own = spec.networks[trained].own if network else {}
    fixed = {f"network.{name}": network[name] for name in ("architecture", "width", "depth", "heads", *own) if network}
    if trained == "network":  # the base's kind, or for a hybrid that of its diffusion prior
        kind = next(name for name, each in KINDS.items() if each.losses == {"network": spec.losses["network"]})
    fixed |= {"kind": kind, "codec.name": spec.codec.name, "recipe": ""}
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


def make_model(spec: Settings, compute: ConfigDict, name: str = "network", finished: float = 1.0) -> Model:
    """`finished` is the share of examples for which a two-stage network writes the audio too."""
    typed = parse(spec)
    sizes = typed.networks[name]
    network = build_network(sizes, compute.precision, compute.remat)
    flow: Any = network
    if typed.losses[name] is not regressor_loss and (sizes.sign, sizes.time_input) != (-1, "t"):
        flow = _AsFlow(network, sizes.sign, sizes.time_input)

    def init(key: jax.Array) -> Params:
        return initial_params(network, key, sizes.channels, typed.conditioned, sizes.frames)

    def loss(params: Params, key: jax.Array, example: Any, time: jax.Array) -> jax.Array:
        if isinstance(example, Pair):  # the times of a batch are spread evenly
            return pair_loss(network, params, example, time < finished)
        return typed.losses[name](flow, params, key, example[0], example[-1], time)

    return Model(init, loss, getattr(network, "edge_layers", ()))
