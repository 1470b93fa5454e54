"""The second stage of adapting a hybrid: its supervised network, after its diffusion prior."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from loudar_jax.priors.prior import Prior
from loudar_jax.settings import Settings, flatten
from loudar_jax.training.config import MATERIAL, load_config
from loudar_jax.training.model import inherit
from loudar_jax.training.presets import hybrid, personal

RECORD_FILE = "training.json"


def refiner_config(config: ConfigDict, overrides: Mapping[str, Any], base: Prior, folder: Path) -> ConfigDict:
    """Adapt `config` to the base's supervised network. Its pairs are made as the base's were, unless overridden."""
    defaults, given = personal().pairs.to_dict(), flatten(overrides)
    chosen = {
        name: value
        for name, value in config.pairs.to_dict().items()
        if value != defaults[name] or f"pairs.{name}" in given
    }
    settings = {key: value for key, value in flatten(config.to_dict()).items() if not key.startswith("network.")}
    settings |= flatten({"pairs": _pairs_of(folder) | chosen})
    settings["optimizer.learning_rate"] = config.refiner.learning_rate
    return load_config(settings | inherit(base, "hybrid", {}))


def _pairs_of(folder: Path) -> Settings:
    """The `pairs` settings in the base's training record, without the folders of material, which it only names."""
    pairs = hybrid().pairs.to_dict()
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        record = json.loads((folder / RECORD_FILE).read_bytes())
        config = record.get("refiner", record)["config"]
        if config["kind"] == "hybrid":
            pairs |= {name: config["pairs"][name] for name in pairs.keys() & config["pairs"].keys()}
    return {name: value for name, value in pairs.items() if name not in (*MATERIAL, "held_out")}
