"""The folder of latents: `latents.json`, the codec, the shards, and a list for each part that is finished."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from ml_collections import ConfigDict

from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.settings import Settings, T, flatten
from loudar_jax.storage.locations import Location, read_if_there
from loudar_jax.training.data.cache import Shard, missing_shards, shard_at
from loudar_jax.training.data.corpus import Take
from loudar_jax.training.data.scanning import Scan
from loudar_jax.training.presets import paper, personal

VERSION = 1
HEADER_FILE, CODEC, SHARDS, PARTS, CACHE = NAMES = "latents.json", "codec", "shards", "parts", "cache"


class Header(msgspec.Struct):
    """What all the parts have in common."""

    version: int
    parts: int
    corpus: str  # a digest of the files' names, which decide the part that each is in
    codec: str  # a digest of its weights
    pairs: str  # as in `Recipe`
    settings: Settings  # those that decided what the examples hold


class Part(msgspec.Struct):
    """The work of one `--shard`."""

    takes: list[tuple[str, str, Scan, Scan | None]]  # name, performer, and the clean and any degraded file
    codec_folder: str  # under `shards`
    shards: list[tuple[str, str, int, int]]  # name, performer, examples, copy


def _read(path: Location, kind: type[T]) -> T | None:
    try:
        return None if (text := read_if_there(path)) is None else msgspec.json.decode(text, type=kind)
    except msgspec.DecodeError as error:
        raise LoudarError(f"{path}: is damaged ({error}). Delete it, and run `loudar encode` again.") from error


def find_latents(folder: Location) -> "Latents | None":
    header = _read(folder / HEADER_FILE, Header)
    if header and header.version > VERSION:
        raise LoudarError(f"{folder}: written by a later release. Upgrade loudar-jax.")
    return Latents(folder, header) if header else None


@dataclass(frozen=True)
class Latents:
    folder: Location
    header: Header

    def overrides(self, config: ConfigDict, given: Mapping[str, Any]) -> Settings:
        """`given`, and the settings that encoding has fixed. A config that has chosen otherwise is refused."""
        wanted, given = flatten(config.to_dict()), flatten(given)
        defaults = [flatten(preset().to_dict()) for preset in (personal, paper)]
        for key, value in self.header.settings.items():
            is_chosen = key in given or all(wanted.get(key) != each.get(key) for each in defaults)
            if is_chosen and wanted[key] != value:
                cause = f"{self.folder} was encoded with {value!r}, not {wanted[key]!r}"
                raise UsageError(f"{key}: {cause}. Drop this setting, or give it to `loudar encode`.")
        source = self.folder / CODEC
        return given | self.header.settings | {"codec.source": str(source) if source.exists() else ""}

    def read(self) -> tuple[list[Take], list[Shard]]:
        """The recordings, whose audio is not here, and their shards."""
        takes, shards = [], []
        for index in range(self.header.parts):
            if not (part := _read(self.folder / PARTS / f"{index}.json", Part)):
                share = f" with --shard {index}/{self.header.parts}" if self.header.parts > 1 else ""
                raise LoudarError(f"{self.folder}: is not finished. Run `loudar encode` again{share}.")
            for name, performer, clean, degraded in part.takes:
                takes.append(Take(Path(), name, performer, clean, degraded and Take(Path(), name, performer, degraded)))
            folder = self.folder / SHARDS / part.codec_folder
            shards += [shard_at(folder, *fields) for fields in part.shards]
        if missing := missing_shards(folder, shards):
            cause = f"lacks {len(missing):,} of its {len(shards):,} shards"
            raise LoudarError(f"{self.folder}: {cause}. Run `loudar encode` again.")
        return takes, shards
