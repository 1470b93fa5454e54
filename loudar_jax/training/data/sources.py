"""From the folders on the command line to sources of training and validation examples."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.effects.chains import check_chain
from loudar_jax.errors import LoudarError
from loudar_jax.hybrid.pairs.path import Material
from loudar_jax.priors.finding import bucket_copies
from loudar_jax.priors.kinds import KINDS, Spec
from loudar_jax.storage.locations import Location, expanded, on_disk
from loudar_jax.training.config import MATERIAL
from loudar_jax.training.data.batches import Source
from loudar_jax.training.data.cache import Cache, CachedExamples
from loudar_jax.training.data.corpus import Take, fetch_takes, read_takes
from loudar_jax.training.data.examples import FreshExamples, Recipe
from loudar_jax.training.data.excerpts import Planner
from loudar_jax.training.data.material import load_material
from loudar_jax.training.data.split import Split, split_corpus
from loudar_jax.training.events import Events


def make_recipe(config: ConfigDict, spec: Spec, codec: Codec, has_degraded: bool) -> Recipe:
    pairs = "none" if not KINDS[config.kind].paired else "folder" if has_degraded else "random"
    check_chain(config.pairs.exclude, config.pairs.instrument)
    return Recipe(
        samples=codec.samples_for(config.network.frames + 2 * codec.margin),
        rate=spec.sample_rate,
        level=10 ** (spec.level.rms_db / 20),
        augment=config.augment.to_dict() if config.data.augment else None,
        pairs=pairs,
        chain={name: config.pairs[name] for name in ("instrument", "exclude", "untouched")},
        declipped=config.pairs.declipped,
    )


def read_split(
    data: Location, degraded: Location | None, config: ConfigDict, recipe: Recipe, cache: Location, events: Events
) -> Split:
    recordings = read_takes(data, degraded, config.data, cache, events)
    _require_enough(data, recordings, recipe)
    split = split_corpus(recordings, config.split)
    _require_enough(data, split.train, recipe)
    return split


def _require_enough(data: Location, recordings: Sequence[Take], recipe: Recipe) -> None:
    seconds, needed = sum(recording.seconds for recording in recordings), recipe.samples / recipe.rate
    if seconds < needed:
        raise LoudarError(
            f"{data}: too short, with {seconds:.1f} s of sound to train on where one example takes {needed:.1f} s. "
            "Add recordings, or lower network.frames."
        )


def make_sources(
    split: Split, recipe: Recipe, codec: Codec, config: ConfigDict, cache: Location, events: Events
) -> tuple[Source, Source]:
    """Sources of latents for training and validation. With no performer held out, both are the same."""

    def source(recordings: Sequence[Take], recipe: Recipe, copies: int) -> Source:
        if codec.is_cheap:
            fetch_takes(recordings, events)
            planner = Planner(recordings, config.data.balance, config.data.notes)
            return FreshExamples(planner, recipe, codec, config.data.workers)
        shards = Cache(recordings, recipe, codec, config, copies, cache).build(events)
        return CachedExamples(shards, config.data.balance)

    training = source(split.train, recipe, config.cache.copies)
    if not split.validation:
        return training, training
    return training, source(split.validation, dataclasses.replace(recipe, augment=None), 1)


def material_on_disk(config: ConfigDict) -> ConfigDict:
    """The `pairs` section, with a local copy in place of each folder that is in a bucket."""
    copies = {
        name: [on_disk(expanded(str(folder)), bucket_copies()) for folder in config.pairs[name]] for name in MATERIAL
    }
    for name, folders in copies.items():
        if absent := [folder for folder in folders if not folder.is_dir()]:
            raise LoudarError(f"{absent[0]}: no such folder. Check pairs.{name}.")
    return ConfigDict(config.pairs.to_dict() | copies)


def make_pair_sources(
    split: Split, recipe: Recipe, config: ConfigDict, pair_maker: Callable[..., Source], events: Events
) -> tuple[Source, Source]:
    """Sources for training and validation, for a network that learns from waveforms."""
    material, held_out = load_material(material_on_disk(config), recipe.rate, events.note)
    fetch_takes(split.train + split.validation, events)

    def source(recordings: Sequence[Take], recipe: Recipe, material: Material) -> Source:
        planner = Planner(recordings, config.data.balance, config.data.notes)
        return pair_maker(
            draw_dry=partial(recipe.dry_excerpt, planner),
            draw_recorded=partial(recipe.recorded_pair, planner) if recipe.pairs == "folder" else None,
            material=material,
            **recipe.chain,
            repaired=recipe.declipped,
            sampled=config.pairs.answered,
            workers=config.data.workers,
        )

    plain = dataclasses.replace(recipe, augment=None) if split.validation else recipe
    return source(split.train, recipe, material), source(split.validation or split.train, plain, held_out)
