"""What a run trains, settled before any audio is read, and the prior folder that it ends in."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.files import write_text
from loudar_jax.priors.codecs import build_codec, save_codec
from loudar_jax.priors.folder import write_folder
from loudar_jax.priors.kinds import KINDS
from loudar_jax.priors.loading import find_prior, load_prior
from loudar_jax.priors.parsing import parse
from loudar_jax.settings import Settings
from loudar_jax.training.config import ConfigSource, defining_settings, load_config, shareable_settings
from loudar_jax.training.data.cache import arrays_digest
from loudar_jax.training.data.corpus import digest_of
from loudar_jax.training.data.split import Split
from loudar_jax.training.model import inherit, spec_of
from loudar_jax.training.outputs.card import write_card
from loudar_jax.training.outputs.metrics import require_tensorboard
from loudar_jax.training.step import Params

Place = str | os.PathLike[str]


@dataclass(frozen=True)
class Run:
    output: Path
    config: ConfigDict
    spec: Settings
    codec: Codec
    base_weights: dict[str, Params] = field(default_factory=dict)  # by network
    base_card: str = ""

    @property
    def trained(self) -> str:
        return KINDS[self.config.kind].trains

    def identity(self, split: Split) -> Settings:
        """What a resumed run must share with its checkpoint. Audio counts by its content, so a corpus may move."""
        return {
            **defining_settings(self.config),
            "DATA": digest_of([[(take.performer, take.digest) for take in side] for side in split[:2]]),
            "--from": arrays_digest(self.base_weights) if self.base_weights else None,
            "codec weights": arrays_digest(self.codec),
        }

    def write(self, folder: Path, weights: Params, split: Split, losses: dict[str, float]) -> None:
        record = {
            "version": 1,
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(weights)),
            "validation": {level: round(loss, 4) for level, loss in losses.items()},
            "config": shareable_settings(self.config),
        }
        card = write_card(self.output.resolve().name, self.config, split, record, parse(self.spec), self.base_card)
        write_text(folder / "training.json", json.dumps(record, indent=2) + "\n")
        save_codec(self.codec, folder)
        stored = jax.tree.map(
            lambda leaf: leaf.astype(self.config.storage), {**self.base_weights, self.trained: weights}
        )
        write_folder(folder, self.spec, stored, card)


def prepare(
    output: Path, source: ConfigSource | None, overrides: Mapping[str, Any], base: Place | None, has_degraded: bool
) -> Run:
    source = source or ("finetune" if base else "regressor" if has_degraded else "personal")
    config = load_config(source, overrides)
    if config.log.tensorboard:
        require_tensorboard()
    run = _from_base(output, source, config.kind, overrides, base) if base else _from_scratch(output, config)
    if has_degraded and not KINDS[run.config.kind].paired:
        raise UsageError("--degraded: a diffusion prior learns from clean audio alone. Use --config regressor.")
    return run


def _from_scratch(output: Path, config: ConfigDict) -> Run:
    spec = spec_of(config)
    return Run(output, config, spec, build_codec(parse(spec).codec, config.codec.source or None))


def _from_base(output: Path, source: ConfigSource, kind: str, overrides: Mapping[str, Any], base: Place) -> Run:
    folder = find_prior(base)
    if folder.resolve() == output.resolve():
        raise UsageError(f"{output}: is the prior to fine-tune, which resuming needs unchanged. Choose another -o.")
    prior = load_prior(folder)
    config = load_config(source, inherit(prior, kind, overrides))
    return Run(output, config, spec_of(config, prior), prior.codec, jax.device_get(prior.weights), prior.card)
