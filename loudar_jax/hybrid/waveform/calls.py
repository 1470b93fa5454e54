"""How one piece of code serves both `restore_waveform` and the command.

The steps of a restore are generators. Each yields the heavy work that it needs as a list of `Call`s, and is sent their
answers. What lies between is light array code, written so that it runs on NumPy's arrays or on JAX's.
`run_traced` answers within one traced program. `restoration.batching` answers on the host, where it can leave out
unwanted calls without compiling them, and put those of many takes into one batch.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Iterable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from loudar_jax.backend.branching import when
from loudar_jax.settings import T

Samples = Any  # an array of NumPy's or JAX's. Audio is (channels, samples)


class Call(NamedTuple):
    """`function(*shared, *row)` gives a result, and notes for the user. It is pure, and has fixed shapes."""

    function: Callable[..., tuple[Any, Any]]
    shared: tuple[Any, ...]  # the same objects for every row of a batch, such as weights
    row: tuple[Any, ...]
    wanted: Any
    otherwise: Any  # the result where it is not wanted
    is_heavy: bool = False  # a device is to take one row at a time
    is_brief: bool = True  # compiling it takes longer than running it
    share: float = 0.0  # of a window's work, for showing progress


class Answer(NamedTuple):
    result: Any
    notes: Any = None  # only from the host, and only where the call ran


Steps = Generator[list[Call], list[Answer], T]


def by_program(calls: Iterable[tuple[T, Call]]) -> dict[Hashable, list[tuple[T, Call]]]:
    """Group labelled calls that can share a batch."""
    groups: dict[Hashable, list[tuple[T, Call]]] = defaultdict(list)
    for label, call in calls:
        shapes = map(jnp.shape, jax.tree.leaves(call.row))
        groups[call.function, *map(id, call.shared), *shapes].append((label, call))
    return groups


def run_traced(steps: Steps[T]) -> T:
    answers: Any = None
    while True:
        try:
            calls = steps.send(answers)
        except StopIteration as stop:
            return stop.value
        answers = [None] * len(calls)
        for group in by_program(enumerate(calls)).values():
            results = _in_turn([call for _, call in group])
            for slot, (number, _) in enumerate(group):
                answers[number] = Answer(jax.tree.map(itemgetter(slot), results))


def _in_turn(calls: list[Call]) -> Any:
    function, shared = jax.jit(calls[0].function), calls[0].shared  # so that it is traced once

    def answer(call: tuple[Any, Any, Any]) -> Any:
        row, wanted, otherwise = call
        return when(wanted, lambda: function(*shared, *row)[0], otherwise)

    rows = [(call.row, call.wanted, call.otherwise) for call in calls]
    return jax.lax.map(answer, jax.tree.map(lambda *leaves: jnp.array(leaves), *rows))
