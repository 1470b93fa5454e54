"""Nested settings, and their overrides by dotted key (`--set sampler.zeta=0.4`)."""

import copy
import difflib
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from loudar_jax.errors import UsageError

Settings = dict[str, Any]
T = TypeVar("T")

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", list: "a list such as [1, 2]"}


def parse_overrides(assignments: Iterable[str]) -> Settings:
    """Turn `key=value` texts into a flat mapping. A value is a number, a truth value, JSON, or else text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise UsageError(f"--set {assignment}: expected key=value, such as sampler.steps=20.")
        overrides[key.strip()] = _parse_value(text.strip())
    return overrides


def _parse_value(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for parse in (int, float, json.loads):
        try:
            return parse(text)
        except ValueError:
            continue
    return text


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Settings:
    flat = {}
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
    return flat


def override(settings: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    """A copy of `settings` with existing keys replaced by values of the same type."""
    result = copy.deepcopy(dict(settings))
    known = flatten(result)
    for key, value in flatten(overrides).items():
        if key not in known:
            raise UsageError(f"{key}: no such setting. {suggest(key, list(known))}")
        *sections, name = key.split(".")
        section = result
        for part in sections:
            section = section[part]
        section[name] = _like(known[key], value, key)
    return result


def check_choice(options: Iterable[Any], value: Any, setting: str) -> None:
    if value not in list(options):
        raise UsageError(f"{setting}: expected one of {', '.join(map(str, options))}, got {value!r}.")


def suggest(key: str, known: list[str]) -> str:
    close = [name for name in known if name.endswith(f".{key}")] or difflib.get_close_matches(key, known, n=1)
    return f"Did you mean {' or '.join(close)}?" if close else f"The settings are: {', '.join(known)}."


def _like(old: Any, new: Any, key: str) -> Any:
    if getattr(new, "shape", None) == ():  # a NumPy or JAX scalar
        new = new.item()
    if isinstance(new, float) and not math.isfinite(new):
        raise UsageError(f"{key}: expected a finite number, got {new}.")
    if old is None:
        return new
    kind = list if isinstance(old, tuple) else type(old)
    if kind is list:
        if isinstance(new, str):
            return [_parse_value(item.strip()) for item in new.split(",") if item.strip()]
        return list(new) if isinstance(new, list | tuple) else [new]
    if kind in (int, float) and type(new) in (int, float) and (kind is float or new == int(new)):
        return kind(new)
    if type(new) is not kind:
        raise UsageError(f"{key}: expected {_KINDS.get(kind, kind.__name__)}, got {new!r}.")
    return new
