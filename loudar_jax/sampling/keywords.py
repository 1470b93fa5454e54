"""Keywords that pass through `jit`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

_DATA = ("sigmas", "operator_params", "residual", "valid")


@jax.tree_util.register_pytree_node_class
class Keywords(dict[str, Any]):
    """A scheme's keywords as a pytree: arrays are leaves, and numbers and functions are static."""

    def tree_flatten(self) -> tuple[list[Any], Any]:
        data = {name: value for name, value in self.items() if name in _DATA or isinstance(value, Array | np.ndarray)}
        return [data], tuple((name, _Fixed(self[name])) for name in sorted(self.keys() - data.keys()))

    @classmethod
    def tree_unflatten(cls, fixed: Any, leaves: list[Mapping[str, Any]]) -> "Keywords":
        return cls({name: each.value for name, each in fixed}, **leaves[0])


class _Fixed:
    """A static value, compared by value if it is hashable and else by identity, as a user's dataclass needs."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = value
        except TypeError:
            self._key = "id", id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key
