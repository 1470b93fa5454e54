"""Between a spec as JSON holds it and the typed one, and changes to it by dotted key."""

import copy
import re
from collections.abc import Mapping
from functools import reduce
from typing import Any, get_args, get_type_hints

import msgspec

from loudar_jax.errors import UsageError
from loudar_jax.priors import registry
from loudar_jax.priors.builders import SAMPLER_PARTS
from loudar_jax.priors.kinds import KINDS, DiffusionSpec, Spec
from loudar_jax.priors.recipes import recipe_of
from loudar_jax.priors.spec import Network, Part, Ranges, Schedule
from loudar_jax.settings import Settings, T, check_choice, flatten, override, suggest

ADJUSTABLE = ("hybrid", "sampler", "operator", "solver", "guidance", "repair", "segment", "precision")
NAMED_BY = {"operator": "operator.name"} | {role: f"sampler.{role}" for role in SAMPLER_PARTS}
# The key that names a part, and the part's role, which is also the section of its own settings.
SELECTORS = {NAMED_BY[role]: role for role in ("operator", "solver", "guidance")}

_WORDS = {"`int`": "a whole number", "`float`": "a number", "`str`": "text", "`bool`": "true or false"}
_WORDS |= {">=": "of at least", "<=": "of at most", " > ": " above "}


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
        raise UsageError(_explained(str(error), settings, typed, section)) from None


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


def _explained(message: str, spec: Settings, typed: type, section: str) -> str:
    cause, _, place = message.partition(" - at `$.")
    if cause.startswith("Invalid enum value"):
        choices = get_args(reduce(lambda each, name: get_type_hints(each)[name], place.rstrip("`").split("."), typed))
        cause = f"Expected one of {', '.join(map(str, choices))}, got {cause.removeprefix('Invalid enum value ')}"
    place = f"{section}.{place.rstrip('`')}".strip(".")
    if field := re.search(r"(unknown|missing required) field `(.*)`", cause, re.DOTALL):
        key = f"{place}.{field[2]}".lstrip(".")
        if field[1] == "unknown":
            others = [other for other in flatten(spec, section and f"{section}.") if other != key]
            return f"{key}: no such setting. {suggest(key, others)}"
        return f"lacks {key}. Add it, or copy the prior again."
    for name, words in _WORDS.items():
        cause = cause.replace(name, words)
    return f"{place or 'spec'}: {cause[0].lower()}{cause[1:]}."


def adjustable(spec: Mapping[str, Any]) -> Settings:
    return {name: spec[name] for name in ADJUSTABLE if spec.get(name)}


def adjusted(spec: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    """Apply overrides to a copy, and check it. A part that gets another name starts from its own default settings.

    A solver brings its own schedule too, where the overrides give none.
    """
    settings, changes = copy.deepcopy(adjustable(to_settings(parse(spec)))), flatten(overrides)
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
    typed = parse({name: value for name, value in spec.items() if name not in ADJUSTABLE} | override(settings, changes))
    typed.check()
    if isinstance(typed, DiffusionSpec) and typed.sampler.solver != before["sampler.solver"]:
        usual = {f"sampler.{name}": value for name, value in typed.keywords()["solver"].defaults.items()}
        return adjusted(to_settings(typed), {key: usual[key] for key in usual.keys() & before.keys() - changes.keys()})
    return to_settings(typed)
