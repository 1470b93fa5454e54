"""All that comes before the first step: joining the cluster, checking settings and places, and reading the corpus."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
from ml_collections import ConfigDict

from loudar_jax.digests import digest_of
from loudar_jax.distributed import join_cluster
from loudar_jax.priors.parsing import parse
from loudar_jax.storage.locations import Place, locate
from loudar_jax.training.cluster.agreement import deferring_signals, require_same, together
from loudar_jax.training.cluster.sharding import check_layout
from loudar_jax.training.config import ConfigSource
from loudar_jax.training.data.batches import Source
from loudar_jax.training.data.examples import Recipe
from loudar_jax.training.data.sources import make_pair_sources, make_recipe, make_sources, material_on_disk, read_split
from loudar_jax.training.data.split import Split
from loudar_jax.training.events import Events
from loudar_jax.training.model import learns_from_waveforms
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


@dataclass(frozen=True)
class Setup:
    run: Run
    places: Places
    split: Split
    has_degraded: bool
    events: Events  # silent in all but the first process

    def recipe(self, stage: ConfigDict) -> Recipe:
        return make_recipe(stage, self.run.spec, self.run.codec, self.has_degraded)

    def sources(self, stage: ConfigDict, weights: dict[str, Params]) -> tuple[Source, Source]:
        """The training and validation sources of a stage, given the weights so far. Every process must call this."""
        run, recipe = self.run, self.recipe(stage)
        with together():
            if learns_from_waveforms(stage, run.spec):
                return make_pair_sources(self.split, recipe, stage, parse(run.spec).pair_maker(weights), self.events)
            return make_sources(self.split, recipe, run.codec, stage, self.places.cache, self.events)


@contextmanager
def set_up(request: Request, events: Events | None, devices: int | None = None) -> Iterator[Setup]:
    """Check a request, and read its corpus. `devices` is how many the run is meant for, if not those at hand."""
    data, output = locate(request.data), locate(request.output)
    degraded = locate(request.degraded) if request.degraded else None
    join_cluster()
    leads = jax.process_index() == 0
    events = events if events and leads else Events()
    with ExitStack() as stack:
        if jax.process_count() > 1:  # A lone process may simply die. One of many must take the others with it.
            stack.enter_context(deferring_signals())
        with together():
            run = prepare(output, request.config, request.overrides or {}, request.base, degraded is not None)
            check_layout(run.config, devices or jax.device_count())
            recipes = [make_recipe(stage, run.spec, run.codec, degraded is not None) for stage in run.stages]
            places = places_of(output, run.config, len(run.stages))
            if leads:
                check_output(output, places.workspace, request.overwrite)
                if isinstance(places.workspace, Path):
                    stack.enter_context(exclusive(places.workspace))
            require_same(digest_of([run.config.steps, len(run.stages)]), "settings")
            check_places(places)
            if learns_from_waveforms(run.stages[-1], run.spec):
                material_on_disk(run.stages[-1])  # so that a wrong folder does not wait for an earlier stage
            longest = max(recipes, key=lambda recipe: recipe.samples)
            split = read_split(data, degraded, run.config, longest, places.cache, events)
            require_same(digest_of([run.identity(stage, split) for stage in run.stages]), "settings or audio")
        yield Setup(run, places, split, degraded is not None, events)
