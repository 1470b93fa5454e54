"""Parts by name. A prior's files hold only names and settings, so that loading one runs no code of its own."""

import inspect
import json
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.learned import Autoencoder
from loudar_jax.codecs.mel import MelCodec
from loudar_jax.errors import LoudarError, UsageError, one_line
from loudar_jax.hybrid.mel_rules import direct_sound_guidance, smooth_error, unexplained
from loudar_jax.hybrid.networks.two_stage import TwoStage
from loudar_jax.hybrid.networks.unet import UNet
from loudar_jax.inverses.ambience import ambience
from loudar_jax.inverses.clicks import clicks
from loudar_jax.inverses.comb import comb
from loudar_jax.inverses.delay import delay
from loudar_jax.inverses.dropouts import dropouts
from loudar_jax.inverses.fitting import Inverse
from loudar_jax.inverses.hum import hum
from loudar_jax.inverses.reverb import reverb
from loudar_jax.inverses.thumps import thumps
from loudar_jax.inverses.tremolo import tremolo
from loudar_jax.models.dit import DiT
from loudar_jax.operators.low_rank import low_rank
from loudar_jax.operators.operator import Operator
from loudar_jax.operators.spectral import spectral
from loudar_jax.priors.codec_files import STORED_CODECS
from loudar_jax.sampling import rules, solvers
from loudar_jax.sampling.state import Solver
from loudar_jax.settings import Settings, override

Factory = Callable[..., Any]

_MADE = {"operator": Operator, "solver": Solver, "codec": Codec, "inverse": Inverse}
_RULES = {"guidance": 2, "loss": 2, "readout": 1}  # and how many arguments each takes
_FACTORIES: dict[str, dict[str, Factory]] = {role: {} for role in (*_MADE, "network", *_RULES)}
_BUILT_IN: set[tuple[str, str]] = set()


def register(role: str, name: str, make: Any) -> None:
    """Name a part of your own, for `--set`, training configs and `prior.json`. Registering it again replaces it.

    Args:
        role: "operator", "solver", "guidance", "loss", "readout", "network", "codec" or "inverse".
        name: What settings call it.
        make: `make(**settings)` gives the part. Its keywords, with their defaults, are the part's settings.
            A part without settings may be given as it is.
    """
    if role not in _FACTORIES:
        raise UsageError(f"register: expected a role among {', '.join(_FACTORIES)}, got {role!r}.")
    if not isinstance(name, str) or not name or (role, name) in _BUILT_IN:
        raise UsageError(f"register: {name!r} cannot name your {role}. Choose a word that no built-in one has.")
    if isinstance(make, _MADE.get(role, ())) or (role in _RULES and callable(make) and _is_rule(make, _RULES[role])):
        _FACTORIES[role][name] = lambda: make
    elif callable(make):
        _FACTORIES[role][name] = make
    else:
        raise UsageError(f"register: expected a function that makes the {role} {name}, got {make!r}.")


def _is_rule(function: Factory, arguments: int) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return (
        sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters) == arguments
    )


def register_built_in(role: str, parts: Mapping[str, Any]) -> None:
    for name, make in parts.items():
        register(role, name, make)
        _BUILT_IN.add((role, name))


def is_built_in(role: str, name: str) -> bool:
    return (role, name) in _BUILT_IN


def factory_of(role: str, name: str, setting: str) -> Factory:
    if not isinstance(name, str) or name not in _FACTORIES[role]:
        names = sorted(_FACTORIES[role], key=lambda each: not is_built_in(role, each))
        remedy = f'If it is your own, call lj.register("{role}", {json.dumps(name)}, …) first, or pass --plugin FILE.'
        raise UsageError(f"{setting}: expected one of {', '.join(names)}, got {name!r}. {remedy}")
    return _FACTORIES[role][name]


def takes(factory: Factory, setting: str) -> bool:
    parameters = inspect.signature(factory).parameters
    return setting in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def defaults_of(factory: Factory) -> Settings:
    """A factory's defaults that JSON can hold. They are stored, so that a later change of them alters no prior."""
    plain = bool | int | float | str
    return {
        name: each.default
        for name, each in inspect.signature(factory).parameters.items()
        if isinstance(each.default, plain)
    }


def make(role: str, name: str, settings: Mapping[str, Any], setting: str) -> Any:
    """Make a named part. Equal settings give the same object, so that `jit` does not trace it again."""
    factory = factory_of(role, name, setting)
    # A built-in part is held to the types of its defaults. A user's own may take what it likes.
    if settings and is_built_in(role, name):
        settings = override({role: defaults_of(factory)}, {role: settings})[role]
    try:
        part = _made(factory, json.dumps(settings, sort_keys=True))
    except LoudarError:
        raise
    except Exception as error:  # It may be a user's own code, and fail in any way.
        raise UsageError(f"{setting}: cannot make {name} ({one_line(error)}). Check its settings.") from error
    if not (isinstance(part, _MADE[role]) if role in _MADE else callable(part)):
        expected = f"an lj.{_MADE[role].__name__}" if role in _MADE else f"a {role}"
        raise UsageError(f"{setting}: what is registered as {name} gave {type(part).__name__}. Return {expected}.")
    return part


@cache
def _made(factory: Factory, settings: str) -> Any:
    return factory(**json.loads(settings))


register_built_in("operator", {"low_rank": low_rank, "spectral": spectral})
register_built_in("solver", {name: getattr(solvers, name) for name in solvers.__all__})
register_built_in("guidance", {"normalised": rules.normalised_guidance, "direct_sound": direct_sound_guidance})
register_built_in("loss", {"absolute": rules.absolute_error, "smooth": smooth_error})
register_built_in("readout", {"denoised": rules.denoised, "unexplained": unexplained})
register_built_in("network", {"dit": DiT, "unet": UNet, "two_stage": TwoStage, "autoencoder": Autoencoder})
register_built_in("inverse", {"dropouts": dropouts, "clicks": clicks, "hum": hum, "tremolo": tremolo})
register_built_in("inverse", {"comb": comb, "delay": delay, "reverb": reverb, "ambience": ambience, "thumps": thumps})
register_built_in("codec", {"mel": MelCodec, **STORED_CODECS})
