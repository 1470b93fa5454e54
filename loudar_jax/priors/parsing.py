"""Between a spec as JSON holds it and the typed one, and changes to it by dotted key."""

from collections.abc import Mapping
from typing import Any

import msgspec

from loudar_jax.errors import UsageError
from loudar_jax.priors import registry
from loudar_jax.priors.builders import SAMPLER_PARTS
from loudar_jax.priors.kinds import KINDS, DiffusionSpec, Spec
from loudar_jax.priors.recipes import recipe_of
from loudar_jax.priors.spec import Network, Part, Ranges, Schedule
from loudar_jax.settings import Settings, T, check_choice, flatten, override

ADJUSTABLE = ("hybrid", "sampler", "operator", "solver", "guidance", "repair", "segment", "precision")
NAMED_BY = {"operator": "operator.name"} | {role: f"sampler.{role}" for role in SAMPLER_PARTS}
# The key that names a part, and the part's role, which is also the section of its own settings.
SELECTORS = {NAMED_BY[role]: role for role in ("operator", "solver", "guidance")}


def parse(spec: Mapping[str, Any]) -> Spec:
    """Convert the content of prior.json, leniently: a missing key takes its default, and "20" or 20.0 means 20."""
    check_choice(KINDS, spec.get("kind"), "kind")
    kind, codec = KINDS[spec["kind"]], spec.get("codec")
    filled = _under(spec, recipe_of(kind.kind(), codec.get("name") if isinstance(codec, dict) else None))
    for name in ("codec", "operator"):
        filled[name] = _gather_own(filled.get(name), Part)
    if isinstance(filled.get("networks"), dict):
        filled["networks"] = {name: _gather_own(each, Network) for name, each in filled["networks"].items()}
        for name, each in filled["networks"].items():  # one by one, as an error within a dict names no key
            _converted(each, Network, f"networks.{name}")
    typed = _converted(filled, kind)
    if isinstance(typed, DiffusionSpec):
        parts = {"operator": (typed.operator.name, typed.operator.own), "solver": (typed.sampler.solver, typed.solver)}
        for role, (name, own) in parts.items():
            if own and registry.is_built_in(role, name):
                _converted(own, Ranges, role)
    return typed


def check_schedule(sampler: Settings) -> None:
    _converted(sampler, Schedule, "sampler")


def _converted(settings: Settings, typed: type[T], section: str = "") -> T:
    try:
        return msgspec.convert(settings, typed, strict=False)
    except msgspec.ValidationError as error:
        raise UsageError(f"{section or 'settings'}: {error}. docs/priors.md lists the settings.") from None


def to_settings(spec: Spec) -> Settings:
    """The content of `prior.json`."""

    def scatter_own(section: Any) -> Any:
        if not isinstance(section, dict):
            return list(section) if isinstance(section, tuple) else section
        return {name: scatter_own(value) for name, value in section.items() if name != "own"} | section.get("own", {})

    settings = scatter_own(msgspec.to_builtins(spec))
    if not spec.codec_digest:
        del settings["codec_digest"]
    return {"format_version": settings.pop("format_version"), **settings}


def _under(spec: Mapping[str, Any], defaults: Mapping[str, Any]) -> Settings:
    filled = {**defaults, **spec}
    for name, section in defaults.items():
        given = filled[name]
        if isinstance(section, dict) and isinstance(given, dict) and given.get("name") in (None, section.get("name")):
            filled[name] = section | given
    return filled


def _gather_own(section: Any, typed: type[msgspec.Struct]) -> Any:
    if not isinstance(section, dict):
        return section
    own = {name: value for name, value in section.items() if name not in typed.__struct_fields__}
    return {name: value for name, value in section.items() if name not in own} | {"own": own}


def adjustable(spec: Spec) -> Settings:
    return {name: section for name, section in to_settings(spec).items() if name in ADJUSTABLE and section}


def adjusted(spec: Spec, overrides: Mapping[str, Any]) -> Spec:
    """Apply overrides to a copy, and check it. A part that gets another name starts from its own default settings.

    A solver brings its own schedule too, where the overrides give none.
    """
    settings, changes = adjustable(spec), flatten(overrides)
    before = flatten(settings)
    for selector, role in SELECTORS.items():
        if selector not in before:
            continue
        name = (before | changes)[selector]
        factory = registry.factory_of(role, name, selector)
        kept = settings.pop(role, {})
        if name != before[selector]:
            kept = {"name": name} if "name" in kept else {}
        own = {key.partition(".")[2]: value for key, value in changes.items() if key.startswith(f"{role}.")}
        without_default = {key: value for key, value in own.items() if registry.takes(factory, key)}
        if section := without_default | registry.defaults_of(factory) | kept:
            settings[role] = section
    fixed = {name: section for name, section in to_settings(spec).items() if name not in ADJUSTABLE}
    spec = parse(fixed | override(settings, changes))
    spec.check()
    if isinstance(spec, DiffusionSpec) and spec.sampler.solver != before["sampler.solver"]:
        usual = {f"sampler.{name}": value for name, value in spec.keywords()["solver"].defaults.items()}
        return adjusted(spec, {key: usual[key] for key in usual.keys() & before.keys() - changes.keys()})
    return spec
