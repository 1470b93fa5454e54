"""Read named arrays from a PyTorch zip checkpoint or a safetensors file, without PyTorch.

Nothing that the checkpoint's pickle names is imported or called.
"""

import functools
import io
import math
import pickle
import pickletools
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ml_dtypes
import numpy as np
import safetensors.numpy

from loudar_jax.errors import LoudarError, explaining

_STORAGE_TYPES: dict[str, Any] = {
    "DoubleStorage": np.float64,
    "FloatStorage": np.float32,
    "HalfStorage": np.float16,
    "BFloat16Storage": ml_dtypes.bfloat16,
    "LongStorage": np.int64,
    "IntStorage": np.int32,
    "ShortStorage": np.int16,
    "CharStorage": np.int8,
    "ByteStorage": np.uint8,
    "BoolStorage": np.bool_,
}

Tensors = dict[str, np.ndarray]

MAX_PICKLE_BYTES = 16 * 2**20  # The pickle holds only names and shapes: about 100 bytes a tensor.
_MAX_INFLATION = 16  # torch.save does not compress, and weights that were zipped again hardly shrink.
_MAX_NESTING = 4
_DAMAGE = (ValueError, KeyError, EOFError, OverflowError, RuntimeError, zipfile.BadZipFile, zlib.error)


class Placeholder:
    """Stands for any object that is not a tensor or a plain container. It accepts all contents and keeps none."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None: ...

    def __call__(self, *arguments: Any) -> "Placeholder":
        return Placeholder()

    def _discard(self, *contents: Any) -> None: ...

    __setstate__ = __setitem__ = append = extend = add = _discard


@dataclass(frozen=True)
class Storage:
    key: str
    dtype: np.dtype

    def __setstate__(self, state: Any) -> None:
        raise pickle.UnpicklingError("a storage has no state")


@dataclass(frozen=True)
class StoredTensor:
    """Where a tensor's values lie in the archive. Offset and strides count elements."""

    storage: Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def __setstate__(self, state: Any) -> None:
        raise pickle.UnpicklingError("a tensor has no state")


class _StateDict(dict):
    """An OrderedDict, less the attributes that PyTorch hangs on it."""

    def __setstate__(self, state: Any) -> None: ...


def _tensor(storage: Any, offset: Any, shape: Any, strides: Any, *unused: Any) -> StoredTensor | Placeholder:
    if not isinstance(storage, Storage):
        return Placeholder()
    if len(shape) != len(strides) or not all(type(n) is int and n >= 0 for n in (offset, *shape, *strides)):
        raise pickle.UnpicklingError("a tensor has an impossible shape")
    return StoredTensor(storage, offset, tuple(shape), tuple(strides))


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # Every answer is a new object, because a pickle can set attributes on what it is given.
        match module, name:
            case "collections", "OrderedDict":
                return lambda items=(): _StateDict(items)
            case "torch", _ if name in _STORAGE_TYPES:
                return name
            case "torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2":
                return lambda *arguments: _tensor(*arguments)
            case "torch._utils", "_rebuild_parameter" | "_rebuild_parameter_with_state":
                return lambda tensor, *unused: tensor
            case "torch._tensor", "_rebuild_from_type_v2":
                return lambda rebuild, subclass, arguments, state: rebuild(*arguments)
        return type("Placeholder", (Placeholder,), {})

    def persistent_load(self, identity: Any) -> Storage | Placeholder:
        match identity:
            case "storage", str(kind), str(key), _, _ if kind in _STORAGE_TYPES:
                return Storage(key, np.dtype(_STORAGE_TYPES[kind]))
        return Placeholder()


def unpickle(data: bytes) -> Any:
    """Plain containers of `StoredTensor`s and `Placeholder`s. Raises ValueError where the data is no such pickle."""
    try:
        # The unpickler allocates by the lengths and memo indices that it is told, so they are checked first.
        for operation, argument, _ in pickletools.genops(data):
            if operation.name.endswith("PUT") and isinstance(argument, int) and argument > len(data):
                raise pickle.UnpicklingError("a memo index is out of range")
        return _Unpickler(io.BytesIO(data), encoding="latin1").load()
    except Exception as error:  # pickle documents no closed set of errors for damaged data
        raise ValueError(str(error) or type(error).__name__) from error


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
