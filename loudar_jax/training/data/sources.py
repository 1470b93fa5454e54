"""From the folders on the command line to sources of training and validation examples."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.mel import MelCodec
from loudar_jax.effects.chains import check_chain
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.training.data.batches import Source
from loudar_jax.training.data.cache import CachedExamples, build_cache
from loudar_jax.training.data.corpus import Take, list_audio, read_corpus
from loudar_jax.training.data.examples import MEL_MARGIN, FreshExamples, Recipe
from loudar_jax.training.data.excerpts import Planner
from loudar_jax.training.data.pairing import with_degraded
from loudar_jax.training.data.split import Split, split_corpus
from loudar_jax.training.events import Events


def make_recipe(config: ConfigDict, spec: Mapping[str, Any], codec: Codec, has_degraded: bool) -> Recipe:
    pairs = "none" if config.kind == "diffusion" else "folder" if has_degraded else "random"
    check_chain(config.pairs.exclude, config.pairs.instrument)
    margin = MEL_MARGIN if isinstance(codec, MelCodec) else 0
    return Recipe(
        samples=codec.samples_for(config.network.frames + 2 * margin),
        rate=spec["sample_rate"],
        level=10 ** (spec["level"]["rms_db"] / 20),
        augment=config.augment.to_dict() if config.data.augment else None,
        pairs=pairs,
        chain={name: config.pairs[name] for name in ("instrument", "exclude", "untouched")},
        declipped=config.pairs.declipped,
    )


def read_split(
    data: Path, degraded: Path | None, config: ConfigDict, recipe: Recipe, cache: Path, events: Events
) -> Split:
    names = list_audio(data, config.data.include, config.data.exclude)
    if degraded and data.resolve() in degraded.resolve().parents:
        names = [name for name in names if degraded.resolve() not in (data.resolve() / name).parents]
        if not names:
            raise UsageError(f"{data}: holds only the degraded files. Give the clean recordings as DATA.")
    recordings = read_corpus(data, names, config.data, cache / "clean.json", events)
    if degraded:
        recordings = with_degraded(recordings, data, degraded, config.data, cache / "degraded.json", events)
    _require_enough(data, recordings, recipe)
    split = split_corpus(recordings, config.split)
    _require_enough(data, split.train, recipe)
    return split


def _require_enough(data: Path, recordings: Sequence[Take], recipe: Recipe) -> None:
    seconds, needed = sum(recording.seconds for recording in recordings), recipe.samples / recipe.rate
    if seconds < needed:
        raise LoudarError(
            f"{data}: too short, with {seconds:.1f} s of sound to train on where one example takes {needed:.1f} s. "
            "Add recordings, or lower network.frames."
        )


def make_sources(
    split: Split, recipe: Recipe, codec: Codec, config: ConfigDict, cache: Path, events: Events
) -> tuple[Source, Source]:
    """For training, and for validation: of the held-out performers as they are, or else of the training ones."""

    def source(recordings: Sequence[Take], recipe: Recipe, copies: int) -> Source:
        if isinstance(codec, MelCodec):
            planner = Planner(recordings, config.data.balance, config.data.notes)
            return FreshExamples(planner, recipe, codec, config.data.workers)
        return CachedExamples(
            build_cache(recordings, recipe, codec, config, copies, cache, events), config.data.balance
        )

    training = source(split.train, recipe, config.cache.copies)
    if not split.validation:
        return training, training
    return training, source(split.validation, dataclasses.replace(recipe, augment=None), 1)
