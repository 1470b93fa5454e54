"""Reading a training config, checking it, and saying which of its settings make a run what it is."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ml_collections import ConfigDict

from loudar_jax.errors import UsageError, one_line
from loudar_jax.priors import registry
from loudar_jax.priors.kinds import KINDS
from loudar_jax.priors.plugins import execute
from loudar_jax.settings import Settings, check_choice, flatten, override
from loudar_jax.training.presets import PRESETS, RESTORING, personal

_PARTS = {"network": "architecture", "codec": "name"}  # the sections that name a part, and the key that does
_ARCHITECTURE_KEYS = ("network.selective", "network.latent", "network.stride")  # only some architectures have them
_CHOICES = {
    "kind": tuple(KINDS),
    "card.suits": ("", "voice", "guitar"),
    "storage": ("float32", "float16"),
    "optimizer.name": ("muon", "adamw"),
    "optimizer.schedule": ("linear", "cosine", "constant"),
    "compute.precision": ("auto", "float32", "bfloat16"),
}
_COUNTS = (
    "examples batch network.width network.depth network.heads data.reuse data.stride data.workers cache.copies "
    "ema.examples compute.accumulate checkpoint.every checkpoint.keep log.every log.validate_every "
    "log.validation_examples"
)
_AMOUNTS = (
    "steps data.longest_pause split.test split.seed optimizer.learning_rate optimizer.warmup optimizer.weight_decay "
    "optimizer.clip ema.ramp_examples compute.fsdp refiner.learning_rate log.previews"
)
_RANGES: dict[str, tuple[float, float | None]] = {
    **dict.fromkeys(_COUNTS.split(), (1, None)),
    **dict.fromkeys(_AMOUNTS.split(), (0, None)),
    **dict.fromkeys(("data.balance", "pairs.untouched", "pairs.declipped", "pairs.answered", "pairs.finished"), (0, 1)),
    **dict.fromkeys(("optimizer.b1", "optimizer.b2", "ema.decay"), (0, 0.999999)),
    "seed": (0, 2**32 - 1),
    "network.frames": (1, 16_384),
    "split.validation": (-1, None),
    "data.silence_db": (-200, -1),
}
MATERIAL = ("rooms", "cabinets", "noises", "captures", "devices")  # the folders under `pairs`, which may move
_MATERIAL = tuple(f"pairs.{name}" for name in MATERIAL)
_PLACES = ("codec.source", "cache.folder", "checkpoint.folder")
# These say where and how long a run goes, and what it reports. Its batches and updates do not depend on them.
_FREE = (
    "examples",
    "steps",
    "recipe",
    "storage",
    "codec.source",
    "data.workers",
    "cache.folder",
    *_MATERIAL,
    "refiner.",
    "compute.",
    "checkpoint.",
    "log.",
    "card.",
    *RESTORING,
)

ConfigSource: TypeAlias = str | Path | ConfigDict | Mapping[str, Any]


def load_config(source: ConfigSource = "personal", overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """A checked config from a preset's name, a Python file with `get_config()`, or settings, then `overrides`."""
    given = _read(source) if isinstance(source, str | Path) else source
    settings = given.to_dict() if isinstance(given, ConfigDict) else given
    changes = flatten(settings) | flatten(overrides or {})
    if "examples" in (overrides or {}) and "steps" not in (overrides or {}):
        changes["steps"] = 0  # or the config's own would win
    settings = override(_with_own_keys(personal().to_dict(), changes), changes)
    _check(flatten(settings))
    config = ConfigDict(settings).lock()
    for section in (*_PARTS, *RESTORING):
        config[section].unlock()
    return config


def _with_own_keys(defaults: Settings, changes: Settings) -> Settings:
    """Make room for the settings of a registered part. Those for restoring are checked when the prior is planned."""
    for key, value in changes.items():
        section, _, name = key.partition(".")
        if section in _PARTS and name and name not in defaults[section]:
            selector = _PARTS[section]
            chosen = changes.get(f"{section}.{selector}", defaults[section][selector])
            is_open = key in _ARCHITECTURE_KEYS or not registry.is_built_in(section, chosen)
            if is_open and registry.takes(registry.factory_of(section, chosen, key), name):
                defaults[section][name] = value
        elif section in RESTORING and name:
            defaults[section][name] = value
    for section in RESTORING:
        if defaults[section]:
            changes.pop(section, None)
    return defaults


def _read(source: str | Path) -> ConfigDict | Mapping[str, Any]:
    if str(source) in PRESETS:
        return PRESETS[str(source)]()
    if not Path(source).is_file():
        raise UsageError(f"{source}: no such config. Give a Python file, or one of: {', '.join(PRESETS)}.")
    try:
        config = execute(Path(source)).get_config()
    except Exception as error:  # The file is the user's own code, and may fail in any way.
        raise UsageError(
            f"{source}: {one_line(error)}. A config is a Python file whose get_config() returns it."
        ) from error
    if not isinstance(config, ConfigDict | Mapping):
        raise UsageError(f"{source}: get_config() returned {type(config).__name__}. End it with `return config`.")
    return config


def _check(flat: Settings) -> None:
    for key, choices in _CHOICES.items():
        check_choice(choices, flat[key], key)
    for key, (low, high) in _RANGES.items():
        if flat[key] < low or (high is not None and flat[key] > high):
            expected = f"at least {low}" if high is None else f"{low} to {high}"
            raise UsageError(f"{key}: expected {expected}, got {flat[key]}.")
    for key in (key for key in flat if key.startswith("augment.")):
        _check_augment(key, flat[key])
    if flat["network.width"] % flat["network.heads"]:
        raise UsageError(f"network.width: {flat['network.width']} must be a multiple of network.heads.")
    for key in ("data.performer", "data.degraded_suffix"):
        try:
            re.compile(flat[key])
        except re.error as error:
            raise UsageError(f"{key}: not a regular expression ({error}).") from error


def _check_augment(key: str, value: Any) -> None:
    if isinstance(value, list):
        low, high = (0.25, 4) if key == "augment.speed" else (-120, 120)
        if (
            len(value) != 2
            or any(type(end) not in (int, float) for end in value)
            or not low <= value[0] <= value[1] <= high
        ):
            raise UsageError(f"{key}: expected [lowest, highest] between {low} and {high}, got {value}.")
    elif not 0 <= value <= 60:
        raise UsageError(f"{key}: expected 0 to 60, got {value}.")


def steps_of(config: ConfigDict) -> int:
    return config.steps or -(-config.examples // config.batch)


def defining_settings(config: ConfigDict) -> Settings:
    """The settings, by dotted key, that a resumed run must share with its checkpoint."""
    return {key: value for key, value in flatten(config.to_dict()).items() if not key.startswith(_FREE)}


def shareable_settings(config: ConfigDict) -> Settings:
    """Every setting but those that name places on the trainer's machine."""
    return override(with_places(config, lambda folder: Path(folder).name), dict.fromkeys(_PLACES, ""))


def with_places(config: ConfigDict, change: Callable[[str], str]) -> Settings:
    """Every setting, with `change` made to each folder's name."""
    places = {key: change(config[key]) for key in _PLACES if config[key]}
    material = {key: [change(str(folder)) for folder in config[key]] for key in _MATERIAL}
    return override(config.to_dict(), places | material)
