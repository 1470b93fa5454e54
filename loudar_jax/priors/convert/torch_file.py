"""Named arrays from a PyTorch zip checkpoint or a safetensors file, without PyTorch."""

import functools
import math
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from loudar_jax.errors import LoudarError, explaining
from loudar_jax.priors.convert.torch_pickle import Storage, StoredTensor, unpickle

Tensors = dict[str, np.ndarray]

MAX_PICKLE_BYTES = 16 * 2**20  # The pickle holds only names and shapes: about 100 bytes a tensor.
_MAX_INFLATION = 16  # torch.save does not compress, and weights that were zipped again hardly shrink.
_MAX_NESTING = 4
_DAMAGE = (ValueError, KeyError, EOFError, OverflowError, RuntimeError, zipfile.BadZipFile, zlib.error)


def read_tensors(path: Path, sections: Sequence[str] = ()) -> Tensors:
    """The tensors under the first of `sections` that holds any, or else all, with nested names joined by dots.

    Only those are read from disk, so the optimiser state in a training checkpoint costs nothing.
    """
    with explaining(path, "read", "Give the path of a checkpoint file."), path.open("rb") as file:
        start = file.read(64)
    try:
        if start.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return _read_archive(archive, sections, _MAX_INFLATION * path.stat().st_size)
        if start[8:9] == b"{":
            return safetensors.numpy.load_file(path)
    except (*_DAMAGE, OSError, safetensors.SafetensorError) as error:
        cause = "its index is missing" if "not a zip file" in str(error) else str(error)[:200]
        raise LoudarError(f"{path}: truncated or damaged ({cause}). Download or copy it again.") from error
    raise LoudarError(f"{path}: {_what_else(start)}")


def _what_else(start: bytes) -> str:
    if not start:
        return "the file is empty. Download or copy it again."
    if start.startswith(b"version https://git-lfs"):
        return "a Git LFS pointer, not the weights. Run `git lfs pull`, or download the file itself."
    if start.startswith(b"\x80"):
        return "a plain pickle, or PyTorch's format from before 1.6. Save it again with a current torch.save."
    return "not a PyTorch checkpoint or a safetensors file. Give a .pt, .pth, .ckpt or .safetensors file."


def _read_archive(archive: zipfile.ZipFile, sections: Sequence[str], max_bytes: int) -> Tensors:
    roots = [name.removesuffix("data.pkl") for name in archive.namelist() if name.endswith("/data.pkl")]
    if not roots:
        raise LoudarError(f"{archive.filename}: a zip archive, but no PyTorch checkpoint. Unpack it first.")
    if sum(entry.file_size for entry in archive.infolist()) > max_bytes + MAX_PICKLE_BYTES:
        raise ValueError("it unpacks to an implausible size")
    root = min(roots, key=len)
    if archive.getinfo(f"{root}data.pkl").file_size > MAX_PICKLE_BYTES:
        raise ValueError(f"its pickle is over {MAX_PICKLE_BYTES >> 20} MiB")
    big_endian = f"{root}byteorder" in archive.namelist() and archive.read(f"{root}byteorder") == b"big"

    @functools.cache
    def values(storage: Storage) -> np.ndarray:
        flat = np.frombuffer(archive.read(f"{root}data/{storage.key}"), storage.dtype)
        return flat.byteswap() if big_endian else flat

    content = unpickle(archive.read(f"{root}data.pkl"))
    candidates = [content.get(section) for section in sections] if isinstance(content, dict) else []
    found = next(filter(None, (_flatten(candidate, set()) for candidate in [*candidates, content])), {})
    return {name: _view(tensor, values) for name, tensor in found.items()}


def _flatten(content: Any, seen: set[int], depth: int = 0) -> dict[str, StoredTensor]:
    if not isinstance(content, dict) or id(content) in seen or depth > _MAX_NESTING:
        return {}
    seen.add(id(content))
    flat = {}
    for name, value in content.items():
        if isinstance(name, str) and isinstance(value, StoredTensor):
            flat[name] = value
        elif isinstance(name, str):
            flat.update({f"{name}.{inner}": tensor for inner, tensor in _flatten(value, seen, depth + 1).items()})
    return flat


def _view(tensor: StoredTensor, values: Callable[[Storage], np.ndarray]) -> np.ndarray:
    flat = values(tensor.storage)
    if math.prod(tensor.shape) > max(flat.size, 2**20):
        raise ValueError("a tensor is larger than its data")
    strides = [stride * flat.itemsize for stride in tensor.strides]
    last = tensor.offset + sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.strides, strict=True))
    if 0 in tensor.shape:
        return np.zeros(tensor.shape, flat.dtype)
    if last >= flat.size:
        raise ValueError("a tensor reaches past its data")
    return np.lib.stride_tricks.as_strided(flat[tensor.offset :], tensor.shape, strides, writeable=False)
