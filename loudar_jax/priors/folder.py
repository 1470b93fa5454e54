"""The prior folder on disk: `prior.json`, `weights.safetensors` and a model card. Reading it runs no code."""

import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.files import atomic_file, write_text
from loudar_jax.models.estimators import parameter_shapes
from loudar_jax.priors.builders import build_denoiser, build_mode, build_network, build_sampler, choose
from loudar_jax.priors.convert.m2l_release import RELEASES
from loudar_jax.priors.recipes import FORMAT_VERSION, new_spec
from loudar_jax.settings import Settings, flatten, override

SPEC_FILE, WEIGHTS_FILE, CARD_FILE = "prior.json", "weights.safetensors", "README.md"


def save_prior(folder: Path, spec: Settings, weights: dict[str, Any], card: str) -> None:
    """Write the spec last, so that a folder with one is whole. The caller guards against overwriting."""
    tensors = {name: np.ascontiguousarray(value) for name, value in flatten_dict(weights, sep="/").items()}
    with atomic_file(folder / WEIGHTS_FILE) as temporary:
        temporary.write_bytes(save(tensors))
    write_text(folder / CARD_FILE, card)
    write_text(folder / SPEC_FILE, json.dumps(spec, indent=2) + "\n")


def read_spec(folder: Path) -> Settings:
    path = folder / SPEC_FILE
    try:
        spec = json.loads(path.read_bytes())  # from bytes, json accepts a byte-order mark and UTF-16
    except OSError as error:
        remedy = "Give a folder made by `loudar train` or `loudar convert`."
        raise LoudarError(f"{path}: cannot read ({error.strerror}). {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise LoudarError(f"{path}: not valid JSON ({error}). Mend it, or copy the prior again.") from error
    version = spec.get("format_version") if isinstance(spec, dict) else None
    if type(version) is not int or version < 1:
        raise LoudarError(f"{path}: has no format_version, so it does not describe a prior. Copy the prior again.")
    if version > FORMAT_VERSION:
        raise LoudarError(
            f"{path}: has format {version}; this release reads up to {FORMAT_VERSION}. Upgrade loudar-jax."
        )
    try:
        return _checked(spec)
    except UsageError as error:
        raise LoudarError(f"{path}: {error}") from error
    except (KeyError, TypeError) as error:
        raise LoudarError(f"{path}: a setting is missing or malformed ({error}). Copy the prior again.") from error


def _checked(spec: Settings) -> Settings:
    """People edit this file by hand, so hold it to the names and types of a new one."""
    choose({"mel": None, **RELEASES}, spec["codec"]["name"], "codec.name")
    sizes = dict.fromkeys(("width", "depth", "heads", "frames"), 1)
    template = new_spec(kind=spec["kind"], codec=spec["codec"]["name"], network=sizes)
    template["codec"] = spec["codec"]
    checked = override(template, spec)
    if missing := sorted(flatten(template).keys() - flatten(spec).keys()):
        raise UsageError(f"lacks {', '.join(missing)}. Add it, or copy the prior again.")
    if unused := [name for name, value in template.items() if value is None and checked[name] is not None]:
        raise UsageError(f"{unused[0]}: this kind of prior has none. Set it to null.")
    for name, network in checked["networks"].items():
        if min(network[size] for size in sizes) < 1 or network["width"] % network["heads"] or network["depth"] > 1024:
            raise UsageError(
                f"networks.{name}: sizes must be positive, depth at most 1024, and heads must divide width."
            )
        build_network(checked, name)
    if checked["codec"]["name"] == "mel" and checked["sample_rate"] != template["sample_rate"]:
        raise UsageError(f"sample_rate: the mel codec works at {template['sample_rate']} Hz only.")
    if checked["level"]["rule"] != template["level"]["rule"]:
        raise UsageError(f"level.rule: expected {template['level']['rule']}, got {checked['level']['rule']!r}.")
    build_mode(checked)
    build_denoiser(checked)
    build_sampler(checked)
    return checked


def read_weights(folder: Path, spec: Settings) -> dict[str, Any]:
    """The weights by network name, in float32, checked against the sizes in `spec`."""
    path = folder / WEIGHTS_FILE
    try:
        tensors = load_file(path)
    except (OSError, SafetensorError, TypeError) as error:
        raise LoudarError(f"{path}: cannot read the weights ({error}). Copy the prior again.") from error
    expected = {
        name: parameter_shapes(build_network(spec, name), sizes["channels"], spec["kind"] == "conditional")
        for name, sizes in spec["networks"].items()
    }
    shapes = {name: leaf.shape for name, leaf in flatten_dict(expected, sep="/").items()}
    found = {name: tensor.shape for name, tensor in tensors.items()}
    if wrong := sorted(name for name in shapes.keys() | found.keys() if shapes.get(name) != found.get(name)):
        cause = f"{len(wrong)} tensors do not fit {SPEC_FILE}, first {wrong[0]}"
        raise LoudarError(f"{path}: {cause}. Take both files from the same prior.")
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise LoudarError(f"{path}: holds NaN or infinite weights. Copy or train the prior again.")
    return jax.tree.map(lambda tensor: jnp.asarray(tensor.astype(np.float32)), unflatten_dict(tensors, sep="/"))
