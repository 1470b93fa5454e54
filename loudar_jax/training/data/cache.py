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
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from loudar_jax.codecs.codec import Codec
from loudar_jax.digests import digest_of
from loudar_jax.errors import LoudarError
from loudar_jax.files import atomic_file
from loudar_jax.priors.finding import bucket_copies
from loudar_jax.storage.locations import TRANSFERS, Location
from loudar_jax.storage.urls import Url
from loudar_jax.training.cluster.agreement import gather, stop_if_asked, together
from loudar_jax.training.data.batches import CACHE
from loudar_jax.training.data.corpus import Take, by_performer, fetch_takes
from loudar_jax.training.data.examples import Recipe, encode
from loudar_jax.training.data.excerpts import Plan, Planner, tile
from loudar_jax.training.events import Events

_AT_ONCE = 64  # files that are open

_VERSION = 1
SHARD_EXAMPLES = 32

Excerpt = tuple[Plan, float]  # and its speed


class Shard(NamedTuple):
    path: Path  # a .npy file of float32, (examples, sides, frames, channels)
    performer: str
    examples: int
    stored: Url | None = None  # of which `path` is a copy

    def fetch(self) -> None:
        if self.stored and not self.path.exists():
            self.stored.download(self.path)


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
        self._folder = folder / f"{codec.name}-{arrays_digest(codec)}"
        self.shards = [shard for shard, _ in self._planned()]

    def missing(self) -> set[Shard]:
        if isinstance(self._folder, Url):
            stored = self._folder.versions()
            return {shard for shard in self.shards if shard.path.name not in stored}
        return {shard for shard in self.shards if not shard.path.exists()}

    def build(self, events: Events) -> list[Shard]:
        """Encode what is missing, and bring every shard to this host's disk. Every process must call this."""
        with together():
            self._encode(self.missing(), jax.process_index(), jax.process_count(), events)
            gather()
            missing = self.missing()
            if any(gather(len(missing))):
                events.note(f"{self._folder}: the hosts do not share it, so each encodes everything.")
                self._encode(missing, 0, 1, events)
            with ThreadPoolExecutor(TRANSFERS) as pool:
                list(pool.map(Shard.fetch, self.shards))
        return self.shards

    def _planned(self) -> Iterator[tuple[Shard, list[Excerpt]]]:
        folder = self._folder
        local = bucket_copies() / folder.name if isinstance(folder, Url) else folder
        for (performer, takes), copy in itertools.product(by_performer(self._takes).items(), range(self._copies)):
            excerpts = _excerpts(takes, self._recipe, self._config, copy)
            while chunk := list(itertools.islice(excerpts, SHARD_EXAMPLES)):
                pieces = [[(piece.recording.digest, *np.round(piece[1:], 6)) for piece in plan] for plan, _ in chunk]
                name = f"{digest_of([_VERSION, dataclasses.asdict(self._recipe), copy, pieces])}.npy"
                yield (
                    Shard(local / name, performer, len(chunk), folder / name if isinstance(folder, Url) else None),
                    chunk,
                )

    def _encode(self, missing: set[Shard], first: int, stride: int, events: Events) -> None:
        if not any(gather(len(missing))):
            return
        for index, (shard, excerpts) in enumerate(self._planned()):
            if index % stride == 0:
                stop_if_asked()
            if index % stride == first and shard in missing:
                events.advance("Encoding", index, len(self.shards))
                if not shard.path.exists():
                    _write_shard(shard, excerpts, self._recipe, self._placed)
                if shard.stored:
                    shard.stored.upload(shard.path)

    @functools.cached_property
    def _placed(self) -> list[tuple[Codec, jax.Device]]:
        return [(jax.device_put(self._codec, device), device) for device in jax.local_devices()]


def _write_shard(
    shard: Shard, excerpts: list[Excerpt], recipe: Recipe, placed: Sequence[tuple[Codec, jax.Device]]
) -> None:
    def latents(row: int) -> np.ndarray:
        codec, device = placed[row % len(placed)]
        audio = recipe.audio(*excerpts[row], np.random.default_rng([int(shard.path.stem, 16), CACHE, row]))
        return np.stack(jax.device_get(encode(codec, audio, recipe, device)))

    fetch_takes([piece.recording for plan, _ in excerpts for piece in plan])
    with ThreadPoolExecutor(len(placed)) as pool:
        encoded = np.stack(list(pool.map(latents, range(len(excerpts)))))
    if not np.isfinite(encoded).all():
        raise LoudarError(f"{shard.performer}: the codec gave latents that are not finite. Check the codec's files.")
    with atomic_file(shard.path) as temporary:
        np.save(temporary, np.ascontiguousarray(encoded, np.float32))
