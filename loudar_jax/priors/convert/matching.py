"""A PyTorch state dict matched strictly against the parameters that a Flax network expects."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from loudar_jax.errors import LoudarError
from loudar_jax.priors.convert.torch_file import Tensors

_LISTED = 5


def strip_prefix(tensors: Tensors, anchor: str, companions: str, path: Path, what: str) -> Tensors:
    """The tensors of one network, named without the prefix that a wrapper put before `anchor` and its like.

    Of several copies of the network, the moving average is taken. Names outside the prefix that match the pattern
    `companions` belong to other parts of the model; any others stay, to be reported as unexpected.
    """
    prefixes = [name.removesuffix(anchor) for name in tensors if f".{name}".endswith(f".{anchor}")]
    if not prefixes:
        holds = f"It holds {_listing(list(tensors))}" if tensors else "It holds no named tensors"
        raise LoudarError(f"{path}: not {what}, since no tensor is named {anchor}. {holds}. Check the file.")
    chosen = min(prefixes, key=lambda prefix: ("ema" not in re.split(r"[._]", prefix), "online" in prefix))
    stripped = {}
    for name, tensor in tensors.items():
        owner = max((prefix for prefix in prefixes if name.startswith(prefix)), key=len, default=None)
        if owner == chosen:
            stripped[name.removeprefix(chosen)] = tensor
        elif owner is None and not re.search(companions, name):
            stripped[f"{name} (outside {chosen})"] = tensor
    return stripped


def match_params(
    tensors: Tensors, shapes: Any, name_of: Callable[[str], str], unused: str, path: Path, what: str
) -> dict[str, Any]:
    """Float32 parameters with the structure of `shapes`, where `name_of("a/b/kernel")` is a tensor's name.

    PyTorch orders a weight's axes (out, in, ...) and Flax (..., in, out), so each tensor is transposed; axes of
    length one may differ. Names that match the pattern `unused` may be present or not.
    """
    wanted = {name_of(ours): (ours, leaf.shape) for ours, leaf in flatten_dict(shapes, sep="/").items()}
    present = {name: tensors[name] for name in wanted if name in tensors}
    faults = {
        "missing": [name for name in wanted if name not in tensors],
        "unexpected": [name for name in tensors if name not in wanted and not re.search(unused, name)],
        "misshapen": [
            f"{name} {tensor.shape} for {_squeezed(wanted[name][1][::-1])}"
            for name, tensor in present.items()
            if _squeezed(tensor.shape[::-1]) != _squeezed(wanted[name][1])
        ],
        "not finite": [name for name, tensor in present.items() if not np.isfinite(tensor).all()],
    }
    if any(faults.values()):
        report = "; ".join(f"{len(names)} {fault}: {_listing(names)}" for fault, names in faults.items() if names)
        raise LoudarError(f"{path}: its tensors do not fit {what} ({report}). Check that it is the right file.")
    params = {
        ours: np.array(present[name].T, np.float32, order="C").reshape(shape) for name, (ours, shape) in wanted.items()
    }
    return unflatten_dict(params, sep="/")


def _squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(name[:120] for name in names[:_LISTED]) + more
