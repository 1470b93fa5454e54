"""How a training run tells its caller what is going on."""

from collections.abc import Callable
from typing import NamedTuple


class Events(NamedTuple):
    note: Callable[[str], None] = lambda message: None
    advance: Callable[[str, int, int], None] = lambda phase, done, total: None
