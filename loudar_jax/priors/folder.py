"""Read and write the prior folder: `prior.json`, `weights.safetensors` and a model card. Reading runs no code."""

import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import msgspec
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.priors.codec_files import CODEC_FILE, STORED_CODECS, float16_if_exact, save_codec
from loudar_jax.priors.codecs import build_codec
from loudar_jax.priors.finding import CARD_FILE, SPEC_FILE, WEIGHTS_FILE
from loudar_jax.priors.kinds import Spec
from loudar_jax.priors.parsing import NAMED_BY, parse, to_settings
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.recipes import FORMAT_VERSION
from loudar_jax.settings import Settings
from loudar_jax.storage.atomic import atomic_file, atomic_folder, write_text


def write_folder(folder: Path, spec: Spec, weights: dict[str, Any], card: str) -> None:
    """Write the spec last, so that a folder with one is whole. The caller guards against overwriting."""
    tensors = {name: np.ascontiguousarray(value) for name, value in flatten_dict(weights, sep="/").items()}
    with atomic_file(folder / WEIGHTS_FILE) as temporary:
        temporary.write_bytes(save(tensors))
    write_text(folder / CARD_FILE, card)
    settings: Settings = to_settings(spec) | {"format_version": FORMAT_VERSION}
    settings["sampler"] = {name: value for name, value in settings["sampler"].items() if value is not None}
    write_text(folder / SPEC_FILE, json.dumps(settings, indent=2) + "\n")


def read_spec(folder: Path) -> Spec:
    path = folder / SPEC_FILE
    try:
        # From bytes, it takes a byte-order mark and UTF-16.
        spec = json.loads(path.read_bytes(), object_pairs_hook=_object)
    except OSError as error:
        remedy = "Give a folder made by `loudar train` or `loudar convert`."
        raise LoudarError(f"{path}: cannot read ({error.strerror}). {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise LoudarError(f"{path}: not valid JSON ({error}). Mend it, or copy the prior again.") from error
    if not isinstance(spec, dict) or "format_version" not in spec:
        raise LoudarError(f"{path}: has no format_version, so it does not describe a prior. Copy the prior again.")
    try:
        version = msgspec.convert(spec["format_version"], float, strict=False)
    except msgspec.ValidationError:
        version = 0
    if not (version >= 1 and float(version).is_integer()):
        raise LoudarError(f"{path}: its format_version, {spec['format_version']!r}, is not a whole number from 1 up.")
    if version > FORMAT_VERSION:
        raise LoudarError(
            f"{path}: has format {version:g}; this release reads up to {FORMAT_VERSION}. Upgrade loudar-jax."
        )
    try:
        typed = parse(spec | {"format_version": int(version)})
        typed.check()
    except UsageError as error:
        raise LoudarError(f"{path}: {error}") from error
    return typed


def _object(pairs: list[tuple[str, Any]]) -> Settings:
    found: Settings = {}
    for key, value in pairs:
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError(f"{key} is {value}")
        if found.setdefault(key, value) != value:
            raise ValueError(f"{key} is given twice")
    return found


def read_weights(folder: Path, spec: Spec | None) -> dict[str, Any]:
    """The weights by network name, in float32, checked against the sizes in any `spec`."""
    path = folder / WEIGHTS_FILE
    try:
        tensors = load_file(path)
    except (OSError, SafetensorError, TypeError) as error:
        raise LoudarError(f"{path}: cannot read the weights ({error}). Copy the prior again.") from error
    if spec:
        _check_weights(path, tensors, spec)
    return jax.device_put(unflatten_dict({name: tensor.astype(np.float32) for name, tensor in tensors.items()}, "/"))


def _check_weights(path: Path, tensors: dict[str, np.ndarray], spec: Spec) -> None:
    shapes = {name: leaf.shape for name, leaf in flatten_dict(spec.weight_shapes(), sep="/").items()}
    found = {name: tensor.shape for name, tensor in tensors.items()}
    if wrong := sorted(name for name in shapes.keys() | found.keys() if shapes.get(name) != found.get(name)):
        cause = f"{len(wrong)} tensors do not fit {SPEC_FILE}, first {wrong[0]}"
        raise LoudarError(f"{path}: {cause}. Take both files from the same prior.")
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise LoudarError(f"{path}: holds NaN or infinite weights. Copy or train the prior again.")


def holds_prior(output: Path, overwrite: bool) -> bool:
    """Whether writing at `output` replaces a prior. Raises if that was not asked for, or something else is there."""
    if not output.exists() or (output.is_dir() and not any(output.iterdir())):
        return False
    if not (output / SPEC_FILE).is_file():
        raise UsageError(f"{output}: exists and is no prior. Give a new or empty folder.")
    if not overwrite:
        raise LoudarError(f"{output}: already holds a prior. Pass --overwrite (overwrite=True) to replace it.")
    return True


def save_prior(prior: Prior, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a folder that `load_prior` reads. It holds names and settings, so every part needs a registered name."""
    for name in prior.own_parts:
        if name not in NAMED_BY:
            raise UsageError(f"{name}: prior.json has no place for it, so this prior cannot be saved. Leave it out.")
        remedy = f'Call lj.register("{name}", NAME, …), and choose it by with_settings({{"{NAMED_BY[name]}": NAME}}).'
        raise UsageError(
            f"{name}: was given as an object, and a part with no registered name cannot be saved. {remedy}"
        )
    codec = prior.typed.codec
    if codec.name not in STORED_CODECS and type(prior.codec) is not type(build_codec(codec)):
        raise UsageError(f"codec: is not the one registered as {codec.name}, so this prior cannot be saved.")
    card = prior.card or "# A prior for loudar-jax\n"
    weights = jax.tree.map(float16_if_exact, prior.weights)
    write_prior(Path(folder), prior.typed, weights, card, prior.typed.codec_to_store(weights, prior.codec), overwrite)


def write_prior(folder: Path, spec: Spec, weights: Any, card: str, codec: Codec | None, overwrite: bool) -> None:
    """Write or replace a prior folder. With a `codec`, any weights of that are stored too."""

    def write(folder: Path) -> None:
        if not (codec and save_codec(codec, folder)):
            (folder / CODEC_FILE).unlink(missing_ok=True)  # That of a replaced prior would be taken for this one's.
        write_folder(folder, spec, weights, card)

    if holds_prior(folder, overwrite):
        write(folder)
    else:
        with atomic_folder(folder) as temporary:
            write(temporary)
