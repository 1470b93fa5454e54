"""What is trained: a new network from a config, or an existing prior's."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.models.estimators import initial_params
from loudar_jax.priors import registry
from loudar_jax.priors.builders import build_network
from loudar_jax.priors.codecs import weights_digest
from loudar_jax.priors.kinds import KINDS, Spec
from loudar_jax.priors.parsing import adjusted, parse
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.recipes import new_spec, with_refiner
from loudar_jax.settings import Settings, flatten
from loudar_jax.training.presets import RESTORING
from loudar_jax.training.step import Model, Params


def trained_by(config: ConfigDict) -> str:
    """The name of the network that a config trains."""
    return KINDS[config.kind].trains


def learns_from_waveforms(config: ConfigDict, spec: Spec) -> bool:
    return spec.learns_from_waveforms(trained_by(config))


def spec_of(config: ConfigDict, base: Prior | None = None, codec: Codec | None = None) -> Spec:
    """The new prior's spec. A fine-tuned prior keeps its base's sampler and operator."""
    network, kind = config.network.to_dict(), KINDS[config.kind]
    if base is None:
        if kind.trains != "network":
            raise UsageError("kind: a hybrid adds a supervised network to a diffusion prior. Name that with --from.")
        spec = new_spec(kind=config.kind, codec=config.codec.name, network=network, recipe=config.recipe)
        if codec:
            spec["networks"]["network"]["channels"] = codec.channels
        if codec and not registry.is_built_in("codec", config.codec.name):
            spec["codec"] = {name: value for name, value in config.codec.items() if name != "source"}
            spec["sample_rate"], spec["codec_digest"] = codec.sample_rate, weights_digest(codec)
    elif kind.trains == "refiner":
        spec = with_refiner(base.spec, network)
    else:
        spec = copy.deepcopy(base.spec)
        spec["networks"]["network"]["frames"] = config.network.frames
    spec["suits"] = config.card.suits  # not the base's, which may be tuned to any instrument
    return adjusted(parse(spec), {section: config[section].to_dict() for section in RESTORING if config[section]})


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


def make_model(spec: Spec, compute: ConfigDict, name: str = "network", audio_share: float = 1.0) -> Model:
    """The named network's initialiser and loss. A network that writes audio does so for `audio_share` of examples."""
    sizes = spec.networks[name]
    network = build_network(sizes, compute.precision, compute.remat)

    def init(key: jax.Array) -> Params:
        return initial_params(network, key, sizes.channels, spec.conditioned, sizes.frames)

    return Model(init, spec.example_loss(name, network, audio_share), getattr(network, "edge_layers", ()))
