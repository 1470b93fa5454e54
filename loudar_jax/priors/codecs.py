"""Codecs by name, and a codec's weights stored beside a prior."""

import hashlib
import json
import os
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.m2l.codec import M2LCodec, parameter_shapes
from loudar_jax.codecs.m2l.sizes import sizes_from
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.files import atomic_file
from loudar_jax.priors import registry
from loudar_jax.priors.convert.m2l_release import RELEASES, read_release
from loudar_jax.priors.downloads import fetch_files, find_in
from loudar_jax.priors.kinds import Spec
from loudar_jax.priors.spec import Part

CODEC_NAMES = ("mel", *RELEASES)
CODEC_FILE = "codec.safetensors"
FORMAT_VERSION = 1


def load_codec(name: str, source: str | os.PathLike[str] | None = None) -> Codec:
    """Load "mel", the paper's "m2l", "lin-cae", "lin-cae-2", Sony's non-commercial "music2latent", or a registered one.

    The weights come from the Hugging Face hub, or from `source`: a local copy of the hub's files, or a prior folder
    that holds its codec.
    """
    return build_codec(Part(name=name), source)


def build_codec(part: Part, source: str | os.PathLike[str] | None = None) -> Codec:
    factory = registry.factory_of("codec", part.name, "codec.name")
    if part.name in RELEASES:  # their weights are too large to keep in the registry's cache
        return factory(source)
    if source is not None:
        raise UsageError(f"codec.source: would do nothing, as {part.name} loads no files of ours. Leave it out.")
    return registry.make("codec", part.name, part.own, "codec.name")


def weights_digest(codec: Codec) -> str:
    """Empty if it has none."""
    leaves = [np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(codec)]
    return hashlib.sha256(b"".join(leaves)).hexdigest()[:32] if leaves else ""


def _load_release(name: str, source: str | os.PathLike[str] | None = None) -> Codec:
    release = RELEASES[name]
    if "non-commercial" in release.licence:
        warnings.warn(f"The weights of {name} are under {release.licence}.", stacklevel=2)
    if source is None:
        weights, *settings = fetch_files({release.repo: release.files}).values()
        return read_release(name, weights, settings)
    source = Path(source).expanduser()
    if (stored := source if source.name == CODEC_FILE else source / CODEC_FILE).is_file():
        return _read_stored(name, stored)
    weights, *settings = release_files(name, source)
    return read_release(name, weights, settings)


registry.register_stock("codec", {name: partial(_load_release, name) for name in RELEASES})


def release_files(name: str, source: Path) -> list[Path]:
    """The weights, then any files of settings, in a local copy of a repo. `source` may also be the weights' file."""
    release = RELEASES[name]
    folder = source.parent if source.is_file() else source
    for other, (_, files, _) in RELEASES.items():
        # The variants' tensors have the same shapes, so only the folder's name can expose a mix-up.
        if other != name and folder.name and folder.name == Path(files[0]).parent.name:
            raise UsageError(f"{source}: holds {other}, not {name}, and their latents differ. Give {name}'s files.")
    weights = source if source.is_file() else find_in(folder, release.files[0])
    if weights is None:
        cause = f"holds no weights of {name}" if folder.is_dir() else "no such folder"
        names = ", ".join(release.files)
        raise LoudarError(f"{source}: {cause}. Fetch {names} from https://huggingface.co/{release.repo} into it.")
    return [weights, *filter(None, (find_in(folder, file) for file in release.files[1:]))]


def save_codec(codec: Codec, folder: str | os.PathLike[str]) -> bool:
    """Store M2L's weights in a prior's folder, so that it needs no network. Says whether the codec had any."""
    if isinstance(codec, M2LCodec):
        tensors = {name: np.ascontiguousarray(value) for name, value in flatten_dict(codec.params, sep="/").items()}
        description = {"format_version": FORMAT_VERSION, "name": codec.name, "sizes": asdict(codec.sizes)}
        with atomic_file(Path(folder) / CODEC_FILE) as temporary:
            temporary.write_bytes(save(tensors, {"codec": json.dumps(description)}))
    return isinstance(codec, M2LCodec)


def codec_of_prior(spec: Spec, folder: str | os.PathLike[str]) -> Codec:
    """The codec that a prior was trained with: the one in its folder, or else the one of that name."""
    try:
        is_stored = spec.codec.name in RELEASES and (Path(folder) / CODEC_FILE).is_file()
        codec = build_codec(spec.codec, folder if is_stored else None)
    except UsageError as error:
        raise LoudarError(f"{folder}: {error}") from error
    if spec.codec_digest and spec.codec_digest != weights_digest(codec):
        cause = f"was trained with other weights of the codec {spec.codec.name}, and their latents differ"
        raise LoudarError(f"{folder}: {cause}. Register the codec as it was, or train the prior again.")
    for network in spec.networks.values():
        if network.channels != codec.channels:
            cause = f"its network takes {network.channels} channels, but {spec.codec.name} gives {codec.channels}"
            raise LoudarError(f"{folder}: {cause}. Copy the prior again.")
    return codec


def _read_stored(name: str, path: Path) -> M2LCodec:
    try:
        with safe_open(path, "numpy") as file:
            description = json.loads(file.metadata()["codec"])
            if description["format_version"] > FORMAT_VERSION:
                raise LoudarError(f"{path}: written by a later release. Upgrade loudar-jax.")
            if description["name"] != name:
                raise LoudarError(
                    f"{path}: holds {description['name']}, not {name}. Their latents differ: give {name}."
                )
            tensors = {key: file.get_tensor(key).astype(np.float32, copy=False) for key in file.keys()}  # noqa: SIM118
        sizes = sizes_from(dict(description["sizes"]))
        expected = {key: leaf.shape for key, leaf in flatten_dict(parameter_shapes(sizes), sep="/").items()}
        if {key: tensor.shape for key, tensor in tensors.items()} != expected:
            raise ValueError("its tensors do not fit its sizes")
        if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
            raise ValueError("it holds NaN or infinite weights")
    except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
        raise LoudarError(f"{path}: cannot read the codec ({error}). Copy the prior again.") from error
    return M2LCodec(jax.device_put(unflatten_dict(tensors, sep="/")), name, sizes)
