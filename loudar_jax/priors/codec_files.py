"""The weights of codecs: as their authors released them, and as a prior's folder stores them."""

import json
import os
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.learned import Autoencoder, LearnedCodec
from loudar_jax.codecs.m2l.codec import M2LCodec, parameter_shapes
from loudar_jax.codecs.m2l.sizes import sizes_from
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.models import estimators
from loudar_jax.priors.convert.m2l_release import RELEASES, read_release
from loudar_jax.priors.downloads import fetch_files, find_in
from loudar_jax.storage.atomic import atomic_file

CODEC_FILE = "codec.safetensors"
FORMAT_VERSION = 1


def _load_release(name: str, source: str | os.PathLike[str] | None = None) -> Codec:
    release = RELEASES[name]
    if "non-commercial" in release.licence:
        warnings.warn(f"The weights of {name} are under {release.licence}.", stacklevel=2)
    if source is None:
        weights, *settings = fetch_files({release.repo: release.files}).values()
    elif (stored := _stored_in(source)).is_file():
        return _read_stored(name, stored)
    else:
        weights, *settings = release_files(name, Path(source).expanduser())
    return read_release(name, weights, settings)


def _load_learned(source: str | os.PathLike[str] | None = None) -> Codec:
    remedy = "Give a folder that `loudar train --config codec` wrote."
    if source is None:
        raise UsageError(f"codec.source: the learned codec has no weights of its own. {remedy}")
    if not _stored_in(source).is_file():
        raise LoudarError(f"{source}: holds no {CODEC_FILE}. {remedy}")
    return _read_stored(LearnedCodec.name, _stored_in(source))


STORED_CODECS = {**{name: partial(_load_release, name) for name in RELEASES}, LearnedCodec.name: _load_learned}


def _stored_in(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    return path if path.name == CODEC_FILE else path / CODEC_FILE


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


def float16_if_exact(weight: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        half = np.ascontiguousarray(weight).astype(np.float16)
    return half if np.array_equal(half, weight) else np.ascontiguousarray(weight, np.float32)


def save_codec(codec: Codec, folder: str | os.PathLike[str]) -> bool:
    """Store a built-in codec's weights in a prior's folder, so that it needs no network. Says whether it had any."""
    if isinstance(codec, M2LCodec):
        sizes, params = asdict(codec.sizes), jax.tree.map(np.ascontiguousarray, codec.params)
    elif isinstance(codec, LearnedCodec):
        sizes = {name: getattr(codec.network, name) for name in ("width", "depth", "latent", "stride")}
        params = jax.tree.map(float16_if_exact, codec.params)
    else:
        return False
    description = {"format_version": FORMAT_VERSION, "name": codec.name, "sizes": sizes}
    with atomic_file(Path(folder) / CODEC_FILE) as temporary:
        temporary.write_bytes(save(flatten_dict(params, sep="/"), {"codec": json.dumps(description)}))
    return True


def _read_stored(name: str, path: Path) -> Codec:
    try:
        with safe_open(path, "numpy") as file:
            description = json.loads(file.metadata()["codec"])
            if description["format_version"] > FORMAT_VERSION:
                raise LoudarError(f"{path}: written by a later release. Upgrade loudar-jax.")
            if (found := description["name"]) != name:
                raise LoudarError(f"{path}: holds {found}, not {name}. Their latents differ: give {name}.")
            tensors = {key: file.get_tensor(key).astype(np.float32, copy=False) for key in file.keys()}  # noqa: SIM118
        params = unflatten_dict(tensors, sep="/")
        codec: Codec
        if name == LearnedCodec.name:
            network = Autoencoder(**description["sizes"])
            codec, shapes = LearnedCodec(params, network), estimators.parameter_shapes(network, network.channels, False)
        else:
            sizes = sizes_from(dict(description["sizes"]))
            codec, shapes = M2LCodec(params, name, sizes), parameter_shapes(sizes)
        if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, shapes):
            raise ValueError("its tensors do not fit its sizes")
        if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
            raise ValueError("it holds NaN or infinite weights")
    except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
        raise LoudarError(f"{path}: cannot read the codec ({error}). Copy the prior again.") from error
    return jax.device_put(codec)
