"""From the sections of a spec to the objects that the core takes."""

from collections.abc import Collection, Mapping
from functools import cache
from itertools import takewhile
from typing import Any

import flax.linen as nn

from loudar_jax.backend.precision import resolve_precision
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.waveform.plan import Stage
from loudar_jax.inverses.echo.stage import echo
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.peaks.stage import peaks
from loudar_jax.models.estimators import FlowDenoiser
from loudar_jax.priors import registry
from loudar_jax.priors.spec import Network, Part, Repair, Sampler
from loudar_jax.sampling.optimizer import paper_optimizer
from loudar_jax.settings import Settings

OPTIMIZER_SETTINGS = ("learning_rate", "residual_learning_rate", "weight_decay")
SAMPLER_PARTS = ("solver", "guidance", "loss", "readout")
SIZES = ("channels", "width", "depth", "heads")
_CUES = {"ambience": "reverb"}  # the other built-in stages are named as the listener names their effects


def build_network(sizes: Network, precision: str, remat: bool = False) -> nn.Module:
    """Make a registered network, passing it those of the common settings that it takes."""
    factory = registry.factory_of("network", sizes.architecture, "architecture")
    if remat and not registry.takes(factory, "remat"):
        raise UsageError(
            f"compute.remat: the network {sizes.architecture} takes no `remat`. Give it one, or drop this."
        )
    if registry.takes(factory, "heads") and sizes.width % sizes.heads:
        raise UsageError(f"heads: {sizes.heads} does not divide the width, {sizes.width}.")
    if stray := sizes.own.keys() & {"precision", "remat"}:
        raise UsageError(f"networks: {min(stray)} is no setting of one network. Remove it.")
    common = {name: getattr(sizes, name) for name in SIZES} | {
        "precision": resolve_precision(precision),
        "remat": remat,
    }
    settings = {name: value for name, value in common.items() if registry.takes(factory, name)}
    return registry.make("network", sizes.architecture, settings | sizes.own, "architecture")


def build_denoiser(sizes: Network, precision: str) -> FlowDenoiser:
    return FlowDenoiser(build_network(sizes, precision), sizes.frames, sizes.sign, sizes.time_input)


def build_inverses(repair: Repair) -> dict[str, Inverse]:
    if len(set(repair.inverses)) < len(repair.inverses):
        raise UsageError("repair.inverses: names a stage twice. Name each once.")
    return {name: registry.make("inverse", name, {}, "repair.inverses") for name in repair.inverses}


def build_stages(repair: Repair, kept: Collection[str]) -> tuple[list[Stage], list[Stage]]:
    """The stages that run before the prior, and those from the first that needs its estimate."""
    named = [
        Stage(name, inverse, _CUES.get(name, name) if registry.is_built_in("inverse", name) else "")
        for name, inverse in build_inverses(repair).items()
        if inverse.kind not in kept
    ]
    unguided = list(takewhile(lambda stage: not stage.inverse.guided, named))
    guided = named[len(unguided) :]
    if (repair.clipping or repair.curve) and "distortion" not in kept:
        unguided.append(Stage("peaks", peaks(repair.clipping, repair.curve * repair.knots), "peaks"))
    # An echo that is to stay is set aside too, or it would go with the reverb. Asking for it alone removes loops too.
    if repair.echoes and not {"echo", "reverb"} <= set(kept):
        unguided.append(Stage("echo", echo(keeps_loops=set(EFFECT_KINDS) - set(kept) != {"echo"}), "echo"))
    return unguided, guided


def build_sampler(sampler: Sampler, operator: Part, own: Mapping[str, Mapping[str, Any]]) -> Settings:
    """Keywords for `Scheme`. `own` has the settings of the solver and the guidance."""
    plain = {name: getattr(sampler, name) for name in sampler.__struct_fields__ if name not in OPTIMIZER_SETTINGS}
    named = {role: registry.make(role, plain[role], own.get(role, {}), f"sampler.{role}") for role in SAMPLER_PARTS}
    return {
        **plain,
        **named,
        "operator": registry.make("operator", operator.name, operator.own, "operator.name"),
        "optimizer": _optimizer(*(getattr(sampler, name) for name in OPTIMIZER_SETTINGS)),
    }


_optimizer = cache(paper_optimizer)  # Equal settings give the same object, so that `jit` does not trace again.
