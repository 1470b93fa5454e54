"""`loudar encode` as a function: read a share of a corpus, encode it, and list what was made."""

from collections.abc import Mapping
from typing import Any

import jax
import msgspec
from ml_collections import ConfigDict

from loudar_jax.backend.distributed import join_cluster
from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.priors.codec_files import CODEC_FILE, save_codec
from loudar_jax.settings import Settings, flatten
from loudar_jax.storage.digests import digest_of
from loudar_jax.storage.locations import Location, Place, check_writable, is_hidden, locate, scratch_folder, write_text
from loudar_jax.storage.urls import Url
from loudar_jax.training.cluster.agreement import require_same, together
from loudar_jax.training.config import ConfigSource
from loudar_jax.training.data.cache import Cache, arrays_digest
from loudar_jax.training.data.corpus import list_audio, read_takes
from loudar_jax.training.data.sources import make_recipe
from loudar_jax.training.data.tars import list_tars
from loudar_jax.training.encoding import latents
from loudar_jax.training.events import Events
from loudar_jax.training.preparing.run import prepare

_OF_THE_CORPUS = "include exclude performer notes degraded_suffix silence_db longest_pause augment"
_OF_RANDOM_PAIRS = "instrument exclude untouched declipped"


def encode_corpus(
    data: Place,
    output: Place,
    config: ConfigSource | None,
    overrides: Mapping[str, Any],
    degraded: Place | None = None,
    share: tuple[int, int] = (0, 1),
    events: Events | None = None,
) -> None:
    """Write the latents of the I-th of N shares of `data`. The processes of a cluster divide that share's work."""
    clean, folder, wet = locate(data), locate(output), locate(degraded) if degraded else None
    join_cluster()
    leads, (index, parts) = jax.process_index() == 0, share
    events = events if events and leads else Events()
    with together():
        kind = {"kind": "regressor"} if wet and not config else {}
        run = prepare(folder, config or "paper", kind | dict(overrides), None, wet is not None)
        recipe = make_recipe(run.config, run.spec, run.codec, wet is not None)
        names = digest_of([tar.name for tar in list_tars(clean)] or list_audio(clean))
        settings = _deciding(run.config, recipe.pairs)
        header = latents.Header(latents.VERSION, parts, names, arrays_digest(run.codec), recipe.pairs, settings)
        _check_output(folder, header)
        require_same(digest_of([header, index]), "settings or audio")
        takes = read_takes(clean, wet, run.config.data, folder / latents.CACHE / str(index), events, share)
        if leads:
            _store_codec(run.codec, folder / latents.CODEC)
            write_text(folder / latents.HEADER_FILE, msgspec.json.format(msgspec.json.encode(header)).decode())
    cache = Cache(takes, recipe, run.codec, run.config, run.config.cache.copies, folder / latents.SHARDS)
    cache.encode(events)
    part = latents.Part(
        [(take.name, take.performer, take.scan, take.degraded and take.degraded.scan) for take in takes],
        cache.folder.name,
        [(shard.path.name, shard.performer, shard.examples, shard.copy) for shard in cache.shards],
    )
    with together():
        if leads:
            write_text(folder / latents.PARTS / f"{index}.json", msgspec.json.encode(part).decode())
    examples, minutes = sum(shard.examples for shard in cache.shards), sum(take.seconds for take in takes) / 60
    place = f"part {index}/{parts} of {folder}" if parts > 1 else folder
    events.note(f"Wrote {place}: {examples:,} examples of {run.codec.name}, from {minutes:,.1f} min of sound.")


def _deciding(config: ConfigDict, pairs: str) -> Settings:
    """The settings that decide what the examples hold."""
    keys = ["codec.", "network.frames", "cache.copies", *(f"data.{name}" for name in _OF_THE_CORPUS.split())]
    keys += ["augment."] if config.data.augment else []
    keys += [f"pairs.{name}" for name in _OF_RANDOM_PAIRS.split()] if pairs == "random" else []
    flat = flatten(config.to_dict())
    return {key: value for key, value in flat.items() if key.startswith(tuple(keys)) and key != "codec.source"}


def _check_output(folder: Location, header: latents.Header) -> None:
    """Allow a new or empty folder, or one that this same command, with any `--shard`, has begun."""
    if found := latents.find_latents(folder):
        was, now = (each.settings | _named(each) for each in (found.header, header))
        if differences := [key for key in was | now if was.get(key) != now.get(key)]:
            raise UsageError(f"{folder}: was encoded otherwise, in {', '.join(differences)}. Choose another -o.")
    elif folder.exists():
        paths = folder.versions() if isinstance(folder, Url) else [path.name for path in folder.glob("*")]
        if folder.is_file() or any(path.split("/")[0] not in latents.NAMES for path in paths if not is_hidden(path)):
            raise UsageError(f"{folder}: exists, and is no folder of latents. Choose another -o.")
    check_writable(folder)


def _named(header: latents.Header) -> Settings:
    return {
        "the N of --shard": header.parts,
        "the files of DATA": header.corpus,
        "the codec's weights": header.codec,
        "its pairs": header.pairs,
    }


def _store_codec(codec: Codec, folder: Location) -> None:
    if (folder / CODEC_FILE).is_file():
        return
    with scratch_folder() as scratch:
        if save_codec(codec, scratch if isinstance(folder, Url) else folder) and isinstance(folder, Url):
            (folder / CODEC_FILE).upload(scratch / CODEC_FILE)
