"""How a training run tells its caller what is going on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

Record: TypeAlias = dict[str, Any]  # a line of metrics.jsonl
Callback: TypeAlias = Callable[[Record, dict[str, Path]], None]  # a record, and the previews that go with it


class Events(NamedTuple):
    note: Callable[[str], None] = lambda message: None
    advance: Callable[[str, int, int], None] = lambda phase, done, total: None
    record: Callback = lambda record, files: None
