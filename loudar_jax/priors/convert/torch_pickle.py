"""The pickle inside a PyTorch checkpoint, read without importing or calling anything that it names."""

import io
import pickle
import pickletools
from dataclasses import dataclass
from typing import Any

import ml_dtypes
import numpy as np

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
