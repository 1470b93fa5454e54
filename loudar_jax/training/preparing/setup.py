"""All that comes before the first step: joining the cluster, checking settings and places, and reading the corpus."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from loudar_jax.backend.distributed import join_cluster, stay_alone
from loudar_jax.storage.digests import digest_of
from loudar_jax.storage.locations import Place, locate
from loudar_jax.training.cluster.agreement import deferring_signals, require_same, together
from loudar_jax.training.cluster.sharding import check_layout
from loudar_jax.training.config import ConfigSource, steps_of
from loudar_jax.training.data.batches import PREVIEW, Source
from loudar_jax.training.data.cache import CachedExamples, Shard, fetch_shards
from loudar_jax.training.data.clips import as_pair, decoded_clips, recorded_clips
from loudar_jax.training.data.examples import Recipe
from loudar_jax.training.data.sources import make_pair_sources, make_recipe, make_sources, material_on_disk, read_split
from loudar_jax.training.data.split import Split, split_corpus
from loudar_jax.training.encoding.latents import find_latents
from loudar_jax.training.events import Events
from loudar_jax.training.model import learns_from_waveforms
from loudar_jax.training.outputs.checkpoints import counts_steps
from loudar_jax.training.outputs.export import check_output
from loudar_jax.training.outputs.workspace import exclusive
from loudar_jax.training.preparing.places import Places, check_places, places_of
from loudar_jax.training.preparing.run import Run, prepare
from loudar_jax.training.step import Params


class Request(NamedTuple):
    """The arguments of `train_prior`."""

    data: Place
    output: Place
    config: ConfigSource | None = None
    overrides: Mapping[str, Any] | None = None
    base: Place | None = None
    degraded: Place | None = None
    overwrite: bool = False
    plugins: Sequence[Path] = ()  # that the caller has run, for `--resume` to run again


@dataclass(frozen=True)
class Setup:
    run: Run
    places: Places
    split: Split
    has_degraded: bool
    events: Events  # silent in all but the first process
    shards: Sequence[Shard] = ()  # if the data is a folder of latents

    def recipe(self, stage: ConfigDict) -> Recipe:
        return make_recipe(stage, self.run.spec, self.run.codec, self.has_degraded)

    def sources(self, stage: ConfigDict, weights: dict[str, Params]) -> tuple[Source, Source]:
        """The training and validation sources of a stage, given the weights so far. Every process must call this."""
        run, recipe = self.run, self.recipe(stage)
        with together():
            if self.shards:
                return self._encoded_sources(stage.data.balance)
            if learns_from_waveforms(stage, run.spec):
                return make_pair_sources(self.split, recipe, stage, run.spec.pair_maker(weights), self.events)
            return make_sources(self.split, recipe, run.codec, stage, self.places.cache, self.events)

    def _encoded_sources(self, balance: float) -> tuple[Source, Source]:
        heard, held_out = ({take.performer for take in side} for side in self.split[:2])
        training = [shard for shard in self.shards if shard.performer in heard]
        checking = [shard for shard in self.shards if shard.performer in held_out and not shard.copy]
        fetch_shards(training + checking)
        return CachedExamples(training, balance), CachedExamples(checking or training, balance)

    def clips(self, stage: ConfigDict, checking: Source) -> list[np.ndarray]:
        """Clips of the validation audio to preview, each (sides, samples). Where only latents are here, decoded."""
        rngs = [np.random.default_rng([stage.seed, PREVIEW, index]) for index in range(stage.log.previews)]
        recipe, codec = self.recipe(stage), self.run.codec
        if self.shards or not codec.is_cheap:
            clips = decoded_clips(checking(rngs), codec)
        else:
            samples = codec.samples_for(self.run.spec.segment.frames)
            clips = recorded_clips(self.split.validation or self.split.train, samples, recipe, rngs)
        if stage.kind == "codec":  # whose restoring is a round trip
            return [np.stack(sides) for sides in clips]
        return [as_pair(sides, recipe, rng) for sides, rng in zip(clips, rngs, strict=True)]


@contextmanager
def set_up(request: Request, events: Events | None, devices: int | None = None, alone: bool = False) -> Iterator[Setup]:
    """Check a request, and read its corpus. `devices` is how many the run is meant for, if not those at hand.

    `alone` is for a rehearsal, which joins no cluster and keeps no other run out.
    """
    data, output = locate(request.data), locate(request.output)
    degraded = locate(request.degraded) if request.degraded else None
    if alone:
        stay_alone()
    else:
        join_cluster()
    leads = jax.process_index() == 0
    events = events if events and leads else Events()
    with ExitStack() as stack:
        if jax.process_count() > 1:  # A lone process may simply die. One of many must take the others with it.
            stack.enter_context(deferring_signals())
        with together():
            latents = find_latents(data)
            run = prepare(output, request.config, request.overrides or {}, request.base, degraded is not None, latents)
            check_layout(run.config, devices or jax.device_count())
            recipes = [make_recipe(stage, run.spec, run.codec, degraded is not None) for stage in run.stages]
            places = places_of(output, run.config, len(run.stages))
            if leads:
                check_output(output, places.workspace, request.overwrite)
                if isinstance(places.workspace, Path) and not alone:
                    stack.enter_context(exclusive(places.workspace))
            require_same(digest_of([steps_of(run.config), len(run.stages)]), "settings")
            check_places(places)
            if counts_steps(places.checkpoints[0]):
                run = run.counted_in_steps()
                events.note("This run began under release 0.1, so its length and EMA stay counted in steps.")
            if learns_from_waveforms(run.stages[-1], run.spec):
                material_on_disk(run.stages[-1])  # so that a wrong folder does not wait for an earlier stage
            if latents:
                takes, shards = latents.read()
                split = split_corpus(takes, run.config.split)
                run = replace(run, tiling=digest_of([shard.path.name for shard in shards]))
            else:
                longest = max(recipes, key=lambda recipe: recipe.samples)
                split, shards = read_split(data, degraded, run.config, longest, places.cache, events), []
            require_same(digest_of([run.identity(stage, split) for stage in run.stages]), "settings or audio")
        yield Setup(run, places, split, degraded is not None, events, shards)
