"""Latents of a costly codec, encoded once into shards that are named by their content and read by memory map."""

import dataclasses
import functools
import hashlib
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import LoudarError
from loudar_jax.files import atomic_file
from loudar_jax.training.cluster.agreement import together
from loudar_jax.training.data.batches import CACHE
from loudar_jax.training.data.corpus import Take, by_performer, digest_of
from loudar_jax.training.data.examples import Recipe, encode
from loudar_jax.training.data.excerpts import Plan, Planner, pick, tile
from loudar_jax.training.events import Events

_VERSION = 1
SHARD_EXAMPLES = 32

Excerpt = tuple[Plan, float]  # and its speed


class Shard(NamedTuple):
    path: Path
    performer: str
    examples: int


def arrays_digest(tree: object) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]


def _excerpts(takes: Sequence[Take], recipe: Recipe, config: ConfigDict, copy: int) -> Iterator[Excerpt]:
    """Copy 0 holds all the audio once. Each further copy holds as many excerpts, drawn at random and at any speed."""
    planner = Planner(takes, 1.0, config.data.notes)
    rng = np.random.default_rng([int(digest_of([take.digest for take in takes]), 16), CACHE, copy])
    for plan in tile(takes, recipe.seconds):
        speed = recipe.draw_speed(rng) if copy else 1.0
        yield planner.draw(rng, recipe.seconds * speed) if copy else plan, speed


def _plan_shards(
    recordings: Sequence[Take], recipe: Recipe, config: ConfigDict, copies: int, folder: Path
) -> Iterator[tuple[Shard, list[Excerpt]]]:
    for (performer, takes), copy in itertools.product(by_performer(recordings).items(), range(copies)):
        excerpts = _excerpts(takes, recipe, config, copy)
        while chunk := list(itertools.islice(excerpts, SHARD_EXAMPLES)):
            pieces = [[(piece.recording.digest, *np.round(piece[1:], 6)) for piece in plan] for plan, _ in chunk]
            key = digest_of([_VERSION, dataclasses.asdict(recipe), copy, pieces])
            yield Shard(folder / f"{key}.npy", performer, len(chunk)), chunk


def build_cache(
    recordings: Sequence[Take],
    recipe: Recipe,
    codec: Codec,
    config: ConfigDict,
    copies: int,
    folder: Path,
    events: Events,
) -> list[Shard]:
    """Encode the shards that are missing. Processes share the work if they share `folder`."""
    folder = folder / f"{codec.name}-{arrays_digest(codec)}"
    planned = functools.partial(_plan_shards, recordings, recipe, config, copies, folder)
    shards = [shard for shard, _ in planned()]
    devices = jax.local_devices()
    placed: list[Codec] = []

    def encode_missing(first: int, stride: int) -> None:
        share = itertools.islice(planned(), first, None, stride)
        for done, (shard, excerpts) in enumerate(share):
            if not shard.path.exists():
                events.advance("Encoding", done, len(shards[first::stride]))
                placed[:] = placed or [jax.device_put(codec, device) for device in devices]
                _write_shard(shard, excerpts, recipe, placed, devices)

    with together():
        encode_missing(jax.process_index(), jax.process_count())
    if jax.process_count() > 1:
        with together():
            encode_missing(0, 1)  # Hosts that have their own disks now make up the rest.
    return shards


def _write_shard(
    shard: Shard, excerpts: list[Excerpt], recipe: Recipe, codecs: Sequence[Codec], devices: Sequence[jax.Device]
) -> None:
    def latents(row: int) -> np.ndarray:
        rng = np.random.default_rng([int(shard.path.stem, 16), CACHE, row])
        audio = recipe.audio(*excerpts[row], rng)
        return np.stack(jax.device_get(encode(codecs[row % len(devices)], audio, recipe, devices[row % len(devices)])))

    with ThreadPoolExecutor(len(devices)) as pool:
        encoded = np.stack(list(pool.map(latents, range(len(excerpts)))))
    if not np.isfinite(encoded).all():
        raise LoudarError(f"{shard.performer}: the codec gave latents that are not finite. Check the codec's files.")
    with atomic_file(shard.path) as temporary:
        np.save(temporary, encoded.astype(np.float32))


class CachedExamples:
    """Draws examples from shards. A performer's share goes with their duration to the power `balance`."""

    def __init__(self, shards: Sequence[Shard], balance: float) -> None:
        totals: Counter[str] = Counter()
        for shard in shards:
            totals[shard.performer] += shard.examples
        self._shards = shards
        self._shares = np.cumsum([shard.examples * totals[shard.performer] ** (balance - 1) for shard in shards])

    def __call__(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        return np.stack([self._example(rng) for rng in rngs])

    def _example(self, rng: np.random.Generator) -> np.ndarray:
        shard = self._shards[pick(rng, self._shares)]
        try:
            # Mapped only for this read, so the process holds neither pages nor descriptors.
            return np.array(np.load(shard.path, mmap_mode="r")[rng.integers(shard.examples)])
        except (OSError, ValueError, EOFError) as error:
            raise LoudarError(f"{shard.path}: cannot read this shard. Delete it, and run the command again.") from error
