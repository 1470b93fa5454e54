"""Latents of a costly codec, encoded once into shards that are named by their content. Hosts divide the work.

Examples are drawn from the shards in memory that does not grow with them.
"""

import bisect
import dataclasses
import functools
import hashlib
import io
import itertools
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import LoudarError
from loudar_jax.priors.finding import bucket_copies
from loudar_jax.storage.atomic import atomic_file
from loudar_jax.storage.digests import digest_of
from loudar_jax.storage.locations import TRANSFERS, Location
from loudar_jax.storage.urls import Url
from loudar_jax.training.cluster.agreement import gather, stop_if_asked, together
from loudar_jax.training.data.batches import CACHE
from loudar_jax.training.data.corpus import Take, by_performer, fetch_takes
from loudar_jax.training.data.examples import Recipe
from loudar_jax.training.data.excerpts import Plan, Planner, tile
from loudar_jax.training.events import Events

_AT_ONCE = 64  # files that are open

_VERSION = 1
SHARD_EXAMPLES = 32
_ROWS_A_DEVICE = 4  # that an accelerator encodes at once. A CPU gains nothing from more than one

Excerpt = tuple[Plan, float]  # and its speed


class Shard(NamedTuple):
    path: Path  # a .npy file of float32, (examples, sides, frames, channels)
    performer: str
    examples: int
    stored: Url | None = None  # of which `path` is a copy
    copy: int = 0  # Copy 0 is the audio as it is.


def shard_at(folder: Location, name: str, performer: str, examples: int, copy: int) -> Shard:
    if isinstance(folder, Url):
        return Shard(bucket_copies() / folder.name / name, performer, examples, folder / name, copy)
    return Shard(folder / name, performer, examples, None, copy)


def missing_shards(folder: Location, shards: Iterable[Shard]) -> set[Shard]:
    stored = folder.versions() if isinstance(folder, Url) else {path.name for path in folder.glob("*.npy")}
    return {shard for shard in shards if shard.path.name not in stored}


def fetch_shards(shards: Iterable[Shard]) -> None:
    """Bring to this host's disk those that are in a bucket."""
    absent = {shard.path: shard.stored for shard in shards if shard.stored and not shard.path.exists()}
    with ThreadPoolExecutor(TRANSFERS) as pool:
        list(pool.map(Url.download, absent.values(), absent))


def _damaged(shard: Shard) -> LoudarError:
    both = f" and {shard.stored}" if shard.stored else ""
    return LoudarError(f"{shard.path}: cannot read this shard. Delete it{both}, and run the command again.")


def _layout(shard: Shard) -> tuple[int, tuple[int, ...]]:
    """Where the first example begins, and the shape of one."""
    try:
        mapped = np.load(shard.path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise _damaged(shard) from error
    if mapped.dtype != np.float32 or mapped.shape[:1] != (shard.examples,) or not mapped.flags.c_contiguous:
        raise _damaged(shard)
    return mapped.offset, mapped.shape[1:]


class CachedExamples:
    """Draws examples from shards. A performer's share goes with their duration to the power `balance`."""

    def __init__(self, shards: Sequence[Shard], balance: float) -> None:
        totals: Counter[str] = Counter()
        for shard in shards:
            totals[shard.performer] += shard.examples
        self._shards, self._paths = shards, [str(shard.path) for shard in shards]
        self._shares = list(itertools.accumulate(s.examples * totals[s.performer] ** (balance - 1) for s in shards))
        # Headers are parsed once, which takes far longer than reading an example.
        self._starts, shapes = zip(*map(_layout, shards), strict=True)
        self._shape = shapes[0]

    def __call__(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        batch = np.empty((len(rngs), *self._shape), np.float32)
        for first in range(0, len(rngs), _AT_ONCE):
            self._fill(batch[first : first + _AT_ONCE], rngs[first : first + _AT_ONCE])
        return batch

    def _fill(self, examples: np.ndarray, rngs: Sequence[np.random.Generator]) -> None:
        """Read one example for each generator. All are prefetched first, so that the disk can serve them together."""
        size, index, opened = examples[0].nbytes, 0, []
        try:
            for rng in rngs:
                index = bisect.bisect_left(self._shares, rng.random() * self._shares[-1])
                start = self._starts[index] + size * int(rng.integers(self._shards[index].examples))
                opened.append((index, file := io.FileIO(self._paths[index])))
                file.seek(start)
                if hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(file.fileno(), start, size, os.POSIX_FADV_WILLNEED)
            for (index, file), example in zip(opened, examples, strict=True):
                if file.readinto(example.data) != size:
                    raise _damaged(self._shards[index])
        except OSError as error:
            raise _damaged(self._shards[index]) from error
        finally:
            for _, file in opened:
                file.close()


def arrays_digest(tree: object) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]


def _excerpts(takes: Sequence[Take], recipe: Recipe, config: ConfigDict, copy: int) -> Iterator[Excerpt]:
    """Plan one copy's excerpts. Copy 0 tiles all the audio; further ones draw as many, at random speeds."""
    planner = Planner(takes, 1.0, config.data.notes)
    rng = np.random.default_rng([int(digest_of([take.digest for take in takes]), 16), CACHE, copy])
    for plan in tile(takes, recipe.seconds):
        speed = recipe.draw_speed(rng) if copy else 1.0
        yield planner.draw(rng, recipe.seconds * speed) if copy else plan, speed


class Cache:
    """The shards of some recordings. Those in a bucket are read from copies on this host."""

    def __init__(
        self, takes: Sequence[Take], recipe: Recipe, codec: Codec, config: ConfigDict, copies: int, folder: Location
    ) -> None:
        self._takes, self._recipe, self._codec, self._config, self._copies = takes, recipe, codec, config, copies
        self.folder = folder / f"{codec.name}-{arrays_digest(codec)}"
        self.shards = [shard for shard, _ in self._planned()]

    def missing(self) -> set[Shard]:
        return missing_shards(self.folder, self.shards)

    def encode(self, events: Events) -> None:
        """Encode what is missing. Every process must call this."""
        with together():
            self._encode(self.missing(), jax.process_index(), jax.process_count(), events)
            gather()
            missing = self.missing()
            if any(gather(len(missing))):
                events.note(f"{self.folder}: the hosts do not share it, so each encodes everything.")
                self._encode(missing, 0, 1, events)

    def build(self, events: Events) -> list[Shard]:
        """`encode`, and then bring every shard to this host's disk."""
        self.encode(events)
        with together():
            fetch_shards(self.shards)
        return self.shards

    def audio(self, shards: Collection[Shard]) -> Iterator[np.ndarray]:
        """The audio of each example in these shards, (sides, samples), in order."""

        def read(shard: Shard, row: int, excerpt: Excerpt) -> np.ndarray:
            return self._recipe.audio(*excerpt, np.random.default_rng([int(shard.path.stem, 16), CACHE, row]))

        with ThreadPoolExecutor(self._config.data.workers) as pool:
            for shard, excerpts in self._planned():
                if shard in shards:
                    fetch_takes([piece.recording for plan, _ in excerpts for piece in plan])
                    yield from pool.map(functools.partial(read, shard), itertools.count(), excerpts)

    def _planned(self) -> Iterator[tuple[Shard, list[Excerpt]]]:
        for (performer, takes), copy in itertools.product(by_performer(self._takes).items(), range(self._copies)):
            excerpts = _excerpts(takes, self._recipe, self._config, copy)
            while chunk := list(itertools.islice(excerpts, SHARD_EXAMPLES)):
                pieces = [[(piece.recording.digest, *np.round(piece[1:], 6)) for piece in plan] for plan, _ in chunk]
                name = f"{digest_of([_VERSION, dataclasses.asdict(self._recipe), copy, pieces])}.npy"
                yield shard_at(self.folder, name, performer, len(chunk), copy), chunk

    def _encode(self, missing: set[Shard], first: int, stride: int, events: Events) -> None:
        if not any(gather(len(missing))):
            return
        mine = missing.intersection(self.shards[first::stride])
        new = {shard for shard in mine if not shard.path.exists()}
        latents = encode_in_batches(self._codec, self.audio(new), self._recipe.level)
        for index, shard in enumerate(self.shards):
            if index % stride == 0:
                stop_if_asked()
            if shard in mine:
                events.advance("Encoding", index, len(self.shards))
                if shard in new:
                    _write_shard(shard, np.stack(list(itertools.islice(latents, shard.examples))))
                if shard.stored:
                    shard.stored.upload(shard.path)


def encode_in_batches(codec: Codec, examples: Iterator[np.ndarray], level: float) -> Iterator[np.ndarray]:
    """The latents of each example. They are encoded in batches of one shape, over all of this host's devices."""
    mesh, by_row = Mesh(jax.local_devices(), "rows"), PartitionSpec("rows")
    size = mesh.size * (1 if jax.default_backend() == "cpu" else _ROWS_A_DEVICE)
    codec = jax.device_put(codec, NamedSharding(mesh, PartitionSpec()))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(PartitionSpec(), by_row), out_specs=by_row, check_vma=False)
    def encode(codec: Codec, audio: jax.Array) -> jax.Array:
        return jax.vmap(jax.vmap(lambda side: codec.encode_excerpt(side, level)))(audio)

    batch = list(itertools.islice(examples, size))
    while count := len(batch):
        audio = np.stack(batch + batch[-1:] * (size - count))
        latents = encode(codec, jax.device_put(audio, NamedSharding(mesh, by_row)))
        batch = list(itertools.islice(examples, size))  # while the devices work
        yield from np.asarray(latents)[:count]


def _write_shard(shard: Shard, latents: np.ndarray) -> None:
    if not np.isfinite(latents).all():
        raise LoudarError(f"{shard.performer}: the codec gave latents that are not finite. Check the codec's files.")
    with atomic_file(shard.path) as temporary:
        np.save(temporary, np.ascontiguousarray(latents, np.float32))
