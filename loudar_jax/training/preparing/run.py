"""What a run trains, settled before any audio is read, and the prior folder that it ends in."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.priors.codec_files import save_codec
from loudar_jax.priors.codecs import build_codec
from loudar_jax.priors.finding import bucket_copies
from loudar_jax.priors.folder import write_folder
from loudar_jax.priors.kinds import KINDS, Spec
from loudar_jax.priors.loading import find_prior, load_prior
from loudar_jax.priors.spec import Part
from loudar_jax.settings import Settings
from loudar_jax.storage.atomic import write_text
from loudar_jax.storage.digests import digest_of
from loudar_jax.storage.locations import Location, Place, locate, on_disk
from loudar_jax.training.config import ConfigSource, defining_settings, load_config, shareable_settings
from loudar_jax.training.data.cache import arrays_digest
from loudar_jax.training.data.split import Split
from loudar_jax.training.encoding.latents import Latents
from loudar_jax.training.model import inherit, learns_from_waveforms, spec_of, trained_by
from loudar_jax.training.outputs.card import write_card
from loudar_jax.training.outputs.checkpoints import COUNTS
from loudar_jax.training.preparing.adapting import RECORD_FILE, refiner_config
from loudar_jax.training.step import Params, Result


@dataclass(frozen=True)
class Run:
    output: Location
    stages: list[ConfigDict]  # one for each network that is trained, in order
    spec: Spec
    codec: Codec
    base_weights: dict[str, Params] = field(default_factory=dict)  # by network
    base_card: str = ""
    counts: str = "examples"  # or steps
    tiling: str | None = None  # for a folder of latents, a digest of how its audio was cut into examples

    @property
    def config(self) -> ConfigDict:
        """The user's config. Any later stage has the same data, split, devices and places."""
        return self.stages[0]

    def counted_in_steps(self) -> "Run":
        """This run as release 0.1 had it: a preset's steps and the EMA's decay at each, whatever the batch."""
        steps = self.config.steps or self.config.examples // self.config.ema.examples
        stages = [load_config(stage, {"steps": steps, "ema.examples": stage.batch}) for stage in self.stages]
        return replace(self, stages=stages, counts="steps")

    def identity(self, stage: ConfigDict, split: Split) -> Settings:
        """What a resumed run must share with its checkpoint. Audio counts by its content, so a corpus may move."""
        return {
            **defining_settings(stage),
            COUNTS: self.counts,
            "DATA": digest_of([[(take.performer, take.digest) for take in side] for side in split[:2]]),
            "LATENTS": self.tiling,
            "--from": arrays_digest(self.base_weights) if self.base_weights else None,
            "codec weights": arrays_digest(self.codec),
        }

    def weights_after(self, results: Sequence[Result]) -> dict[str, Params]:
        done = zip(self.stages, results, strict=False)
        return self.base_weights | {trained_by(stage): result.weights for stage, result in done}

    def write(self, folder: Path, results: Sequence[Result], split: Split) -> None:
        stages = self.stages[: len(results)]
        first, *later = records = [
            {
                "steps": result.step,
                "parameters": sum(leaf.size for leaf in jax.tree.leaves(result.weights)),
                "validation": {level: round(loss, 4) for level, loss in result.losses.items()},
                "config": shareable_settings(stage),
            }
            for stage, result in zip(stages, results, strict=True)
        ]
        card = write_card(self.output.resolve().name, stages, records, split, self.spec, self.base_card)
        record = {"version": 1, **first, **({"refiner": later[0]} if later else {})}
        write_text(folder / RECORD_FILE, json.dumps(record, indent=2) + "\n")
        stored = jax.tree.map(lambda leaf: leaf.astype(self.config.storage), self.weights_after(results))
        save_codec(self.spec.codec_to_store(stored, self.codec), folder)
        write_folder(folder, self.spec, stored, card)


def prepare(
    output: Location,
    source: ConfigSource | None,
    overrides: Mapping[str, Any],
    base: Place | None,
    has_degraded: bool,
    latents: Latents | None = None,
) -> Run:
    paired = has_degraded or (latents and latents.header.pairs != "none")
    source = source or ("finetune" if base else "regressor" if paired else "personal")
    if latents:
        overrides = latents.overrides(load_config(source, overrides), overrides)
    config = load_config(source, overrides)
    if config.log.tensorboard and find_spec("tensorboardX") is None:
        raise UsageError("log.tensorboard: needs the tensorboard extra. Run: pip install tensorboardX")
    run = _from_base(output, source, config.kind, overrides, base) if base else _from_scratch(output, config)
    if latents:
        _check_latents(run, latents, has_degraded)
    if has_degraded and not any(KINDS[stage.kind].paired for stage in run.stages):
        raise UsageError("--degraded: a diffusion prior learns from clean audio alone. Use --config regressor.")
    return run


def _check_latents(run: Run, latents: Latents, has_degraded: bool) -> None:
    folder, has_pairs = latents.folder, latents.header.pairs != "none"
    if has_degraded:
        raise UsageError(f"--degraded: {folder} is encoded already. Give this to `loudar encode`.")
    if len(run.stages) > 1 or learns_from_waveforms(run.config, run.spec):
        raise UsageError(f"{folder}: holds latents, and a hybrid's network learns from audio. Give the recordings.")
    if KINDS[run.config.kind].paired != has_pairs:
        cause = f"holds {'pairs' if has_pairs else 'clean audio alone'}, which does not suit a {run.config.kind} prior"
        raise UsageError(f"{folder}: {cause}. Give `loudar encode` the config that you train with.")
    if arrays_digest(run.codec) != latents.header.codec:
        raise UsageError(f"{folder}: was encoded with other weights of {run.codec.name}. Encode with the prior's.")


def _from_scratch(output: Location, config: ConfigDict) -> Run:
    source = on_disk(locate(config.codec.source), bucket_copies()) if config.codec.source else None
    own = {name: value for name, value in config.codec.items() if name not in ("name", "source")}
    codec = build_codec(Part(name=config.codec.name, own=own), source)
    return Run(output, [config], spec_of(config, codec=codec), codec)


def _from_base(output: Location, source: ConfigSource, kind: str, overrides: Mapping[str, Any], base: Place) -> Run:
    folder = find_prior(base)
    if output.resolve() in (folder.resolve(), locate(base)):
        raise UsageError(f"{output}: is the prior to fine-tune, which resuming needs unchanged. Choose another -o.")
    prior = load_prior(folder)
    config = load_config(source, inherit(prior, kind, overrides))
    stages = [config]
    if config.refiner.tune and "refiner" in prior.weights and trained_by(config) != "refiner":
        stages.append(refiner_config(config, overrides, prior, folder))
    return Run(output, stages, spec_of(config, prior), prior.codec, jax.device_get(prior.weights), prior.card)
