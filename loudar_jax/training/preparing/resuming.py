"""`run.json`: the call that began a run, from which `--resume` makes it again."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from ml_collections import ConfigDict

from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.priors.finding import BUNDLED
from loudar_jax.settings import Settings, flatten
from loudar_jax.storage.locations import Location, Place, expanded, locate, read_if_there, write_text
from loudar_jax.training.config import with_places
from loudar_jax.training.preparing.places import workspace_of
from loudar_jax.training.preparing.setup import Request

_FILE, _VERSION = "run.json", 1


class _Call(msgspec.Struct):
    version: int
    data: str
    degraded: str | None
    base: str | None
    plugins: list[str]
    config: Settings
    overrides: Settings  # They are in `config` too, but a base's settings give way only to these.


def _from_anywhere(place: Place) -> str:
    return str(expanded(place).absolute())


def store_request(workspace: Location, request: Request, config: ConfigDict) -> None:
    settings, base = with_places(config, _from_anywhere), request.base and str(request.base)
    given = flatten(request.overrides or {}).keys() - {"steps", "examples"}
    is_folder = base and Path(base).expanduser().is_dir() and base not in {path.name for path in BUNDLED.iterdir()}
    call = _Call(
        _VERSION,
        _from_anywhere(request.data),
        _from_anywhere(request.degraded) if request.degraded else None,
        _from_anywhere(base) if base and is_folder else base or None,
        [_from_anywhere(path) for path in request.plugins],
        settings,
        {key: value for key, value in flatten(settings).items() if key in given},
    )
    write_text(workspace / _FILE, json.dumps(msgspec.structs.asdict(call), indent=2, default=str) + "\n")


def stored_request(output: Place, overrides: Mapping[str, Any]) -> Request:
    """The request that last trained the prior at `output`, with further `overrides`."""
    path = workspace_of(locate(output)) / _FILE
    remedy = "Give what -o was, or run the command that began the run once more."
    if (text := read_if_there(path)) is None:
        raise UsageError(f"{path}: no such file, so there is no run to resume. {remedy}")
    try:
        call = msgspec.json.decode(text, type=_Call)
    except msgspec.DecodeError as error:
        raise LoudarError(f"{path}: is damaged ({error}). Run the command that began the run once more.") from error
    if call.version > _VERSION:
        raise LoudarError(f"{path}: written by a later release. Upgrade loudar-jax.")
    plugins, overrides = [Path(plugin) for plugin in call.plugins], call.overrides | flatten(overrides)
    return Request(call.data, output, call.config, overrides, call.base, call.degraded, plugins=plugins)
