"""`loudar train` as a function: check everything, resume or start, run the loop, and write the prior."""

import contextlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from jax.experimental import multihost_utils
from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.distributed import join_cluster
from loudar_jax.errors import UsageError
from loudar_jax.files import write_text
from loudar_jax.settings import Settings
from loudar_jax.training.batches import make_batches
from loudar_jax.training.cache import arrays_digest
from loudar_jax.training.card import write_card
from loudar_jax.training.checkpoints import Checkpoints
from loudar_jax.training.config import ConfigSource, defining_settings, load_config, shareable_settings
from loudar_jax.training.corpus import by_performer, digest_of
from loudar_jax.training.events import Events
from loudar_jax.training.export import check_output, export
from loudar_jax.training.loop import Loop
from loudar_jax.training.metrics import Metrics, require_tensorboard
from loudar_jax.training.model import inherit, make_model, spec_of
from loudar_jax.training.sharding import local_rows, make_assembler, make_mesh, replicated
from loudar_jax.training.sources import make_recipe, make_sources, read_split
from loudar_jax.training.split import Split
from loudar_jax.training.step import Params, Trainer
from loudar_jax.training.validation import Validation
from loudar_jax.training.workspace import exclusive, workspace_of
from loudar_jax.weights.codecs import load_codec, save_codec
from loudar_jax.weights.folder import CARD_FILE, save_prior
from loudar_jax.weights.loading import find_prior, load_prior


def train_prior(
    data: str | os.PathLike[str],
    output: str | os.PathLike[str],
    config: ConfigSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    base: str | os.PathLike[str] | None = None,
    degraded: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    events: Events | None = None,
) -> None:
    """Train on the folder `data`, and write a prior at `output`. The run's state goes beside it, in `.training`."""
    join_cluster()
    leads = jax.process_index() == 0
    events = events if events and leads else Events()
    run = _prepare(Path(output), config, overrides or {}, base, degraded is not None)
    config, workspace = run.config, workspace_of(run.output)
    if leads:
        check_output(run.output, workspace, overwrite)
    mesh = make_mesh(config)
    model = make_model(run.spec, config.compute)
    recipe = make_recipe(config, run.spec, run.codec, degraded is not None)
    cache = Path(config.cache.folder or workspace / "cache").expanduser()

    with contextlib.ExitStack() as stack:
        if leads:
            stack.enter_context(exclusive(workspace))
        split = read_split(Path(data), Path(degraded) if degraded else None, config, recipe, cache, events)
        folder = config.checkpoint.folder or str(workspace / "checkpoints")
        checkpoints = Checkpoints(folder, config.checkpoint.keep, run.identity(split))
        stack.callback(checkpoints.close)
        start = checkpoints.resume_step()
        if start > config.steps:
            raise UsageError(f"{folder}: is at step {start}, past the {config.steps} asked for. Raise --steps.")
        events.note(_opening(config, split, start))
        metrics = None
        if leads:
            write_text(workspace / "split.json", split.to_json())
            metrics = stack.enter_context(contextlib.closing(Metrics(workspace, start, config.log.tensorboard)))

        training, checking = make_sources(split, recipe, run.codec, config, cache, events)
        trainer = Trainer(model, config, mesh)
        state = checkpoints.restore(start, trainer.template) if start else trainer.init(run.base_weights)
        validation = Validation(trainer, checking, held_out=bool(split.validation))
        batch_at = make_batches(training, config.seed, local_rows(mesh, config.batch), config.data.reuse)
        assemble = make_assembler(mesh, config.batch)
        loop = Loop(trainer, lambda step: assemble(batch_at(step)), validation, checkpoints, metrics, events)
        state = loop.run(state, start)

        losses = validation.losses(state.ema)
        weights = jax.device_get(jax.jit(lambda ema: ema, out_shardings=replicated(mesh))(state.ema))
        if leads:
            check_output(run.output, workspace, overwrite)  # The run may have taken days.
            retired = export(run.output, workspace, lambda folder: run.write(folder, weights, split, losses))
            events.note(f"Wrote {run.output}." + (f" The prior it replaced is in {retired}." if retired else ""))
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("prior written")


@dataclass(frozen=True)
class _Run:
    output: Path
    config: ConfigDict
    spec: Settings
    codec: Codec
    base_weights: Params | None = None
    base_card: str = ""

    def identity(self, split: Split) -> Settings:
        """What a resumed run must share with its checkpoint. Audio counts by its content, so a corpus may move."""
        return {
            **defining_settings(self.config),
            "DATA": digest_of([[(take.performer, take.digest) for take in side] for side in split[:2]]),
            "--from": self.base_weights and arrays_digest(self.base_weights),
            "codec weights": arrays_digest(self.codec),
        }

    def write(self, folder: Path, weights: Params, split: Split, losses: dict[str, float]) -> None:
        record = {
            "version": 1,
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(weights)),
            "validation": losses,
            "config": shareable_settings(self.config),
        }
        card = write_card(self.output.resolve().name, self.config, split, record, self.base_card)
        write_text(folder / "training.json", json.dumps(record, indent=2) + "\n")
        # A codec that came from the hub can be fetched again; one from a folder has to travel with the prior.
        if self.config.codec.source or self.base_weights:
            save_codec(self.codec, folder)
        save_prior(folder, self.spec, {"network": weights}, card)


def _prepare(
    output: Path, source: ConfigSource | None, overrides: Mapping[str, Any], base: Any, has_degraded: bool
) -> _Run:
    source = source or ("finetune" if base else "regressor" if has_degraded else "personal")
    config = load_config(source, overrides)
    prior = load_prior(base) if base else None
    if prior:
        config = load_config(source, inherit(prior, overrides))
    if has_degraded and config.kind == "diffusion":
        raise UsageError(
            "--degraded: a diffusion prior learns from clean audio alone. Use --config regressor or conditional."
        )
    if config.log.tensorboard:
        require_tensorboard()
    spec = spec_of(config, prior)
    if prior is None:
        return _Run(output, config, spec, load_codec(config.codec.name, source=config.codec.source or None))
    folder = find_prior(base)
    if folder.resolve() == output.resolve():
        raise UsageError(f"{output}: is the prior to fine-tune, which resuming needs unchanged. Choose another -o.")
    card = folder / CARD_FILE
    text = card.read_text(encoding="utf-8", errors="replace") if card.is_file() else ""
    return _Run(output, config, spec, prior.codec, jax.device_get(prior.weights["network"]), text)


def _opening(config: ConfigDict, split: Split, start: int) -> str:
    minutes = sum(recording.seconds for recording in split.train) / 60
    return (
        f"{f'Resuming at step {start} of' if start else 'Training for'} {config.steps} steps. "
        f"Sound: {minutes:.1f} min; files: {len(split.train)}; performers: {len(by_performer(split.train))}, "
        f"and {len(by_performer(split.validation + split.test))} held out; devices: {jax.device_count()}."
    )
