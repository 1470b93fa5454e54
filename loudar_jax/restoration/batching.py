"""Answer the calls of many windows on the host: leave out the unwanted, and batch the rest over the local devices."""

import itertools
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from loudar_jax.backend.cpu import cores, low_memory_options, quick_compile_options
from loudar_jax.hybrid.waveform.calls import Answer, Call, Steps, by_program
from loudar_jax.settings import T

MOST_CORES = 8  # each holds a call's working memory
MOST_A_DEVICE = 64  # rows. More would only delay the first result
USABLE = 0.4  # of a device's memory, for one batch: two are in flight, and the allocator wastes some
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("rows")


class Batcher:
    """`size` is the most rows of a batch, over all devices. By default, it suits the hardware."""

    def __init__(self, size: int | None = None) -> None:
        devices = jax.local_devices()[:size]
        self._mesh, is_cpu = Mesh(np.array(devices), ("rows",)), devices[0].platform == "cpu"
        # A core gains little from a batch, and one row cannot fill two. So a CPU runs single rows side by side.
        self._a_device = -(-size // len(devices)) if size else 1 if is_cpu else MOST_A_DEVICE
        self._in_flight = max(min(cores(), MOST_CORES) // len(devices), 1) if is_cpu else 2
        self._memory = None if size else (devices[0].memory_stats() or {}).get("bytes_limit")
        self._placed: dict[int, tuple[Any, Any]] = {}
        self._programs: dict[Hashable, dict[int, Any]] = defaultdict(dict)  # by rows a device
        self._locks: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)

    @property
    def capacity(self) -> int:
        """How many rows keep the hardware busy."""
        return self._mesh.size * self._a_device * self._in_flight

    def run(self, tasks: Sequence[Steps[T]], worked: Callable[[int, float], None] = lambda *_: None) -> list[T]:
        """Take the tasks through their steps together. `worked` gets a task's number, and a share that is done."""
        results: dict[int, T] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while answers:
            wanted = []
            for task in list(answers):
                try:
                    calls = tasks[task].send(answers.pop(task))
                except StopIteration as stop:
                    results[task] = stop.value
                    continue
                answers[task] = [Answer(call.otherwise) for call in calls]
                wanted += [((task, slot), call) for slot, call in enumerate(calls) if call.wanted]
            for (task, slot), call, answer in self._answer(wanted):
                answers[task][slot] = answer
                worked(task, call.share)
        return [results[task] for task in range(len(tasks))]

    def _answer(self, labelled: list[tuple[T, Call]]) -> Iterator[tuple[T, Call, Answer]]:
        # One at a time, if heavy: M2L's products fill every core, and each copy would take gigabytes.
        pool = ThreadPoolExecutor(1 if any(call.is_heavy for _, call in labelled) else self._in_flight)
        try:
            size, started = self._mesh.size * self._a_device, {}
            for program, group in by_program(labelled).items():
                shared = tuple(map(self._on_the_devices, group[0][1].shared))
                for batch in (group[first : first + size] for first in range(0, len(group), size)):
                    calls = [call for _, call in batch]
                    started[pool.submit(self._compute, program, self._locks[program], shared, calls)] = batch
            for done in as_completed(started):
                yield from ((*pair, answer) for pair, answer in zip(started.pop(done), done.result(), strict=True))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C need not wait

    def _on_the_devices(self, shared: Any) -> Any:
        if id(shared) not in self._placed:  # It is held, so that its id stays its own.
            self._placed[id(shared)] = shared, jax.device_put(shared, NamedSharding(self._mesh, _WHOLE))
        return self._placed[id(shared)][1]

    def _compute(self, program: Hashable, lock: threading.Lock, shared: Any, calls: list[Call]) -> list[Answer]:
        with lock:
            a_device, compiled = self._compiled(program, shared, calls[0], -(-len(calls) // self._mesh.size))
        size, answers = a_device * self._mesh.size, []
        for first in range(0, len(calls), size):
            rows = [call.row for call in calls[first : first + size]]
            filled = itertools.islice(itertools.cycle(rows), size)
            batch = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
            results = jax.device_get(compiled(shared, jax.device_put(batch, NamedSharding(self._mesh, _SPLIT))))
            answers += [Answer(*jax.tree.map(itemgetter(slot), results)) for slot in range(len(rows))]
        return answers

    def _compiled(self, program: Hashable, shared: Any, call: Call, a_device: int) -> tuple[int, Any]:
        """The rows that each device is to take, and the program for them. Powers of two keep those few."""
        by_size = self._programs[program]

        def of_size(rows: int) -> Any:
            if rows not in by_size:
                by_size[rows] = _lowered(call, shared, self._mesh, rows).compile()
            return by_size[rows]

        most = self._a_device
        if self._memory and a_device > 1 and not call.is_heavy:  # The compiler says what one row takes.
            use = of_size(1).memory_analysis()
            fitting = int(USABLE * self._memory) // (use.temp_size_in_bytes + 2 * use.output_size_in_bytes + 1)
            most = min(most, 1 << max(fitting.bit_length() - 1, 0))
        rows = min(1 << (a_device - 1).bit_length(), most)
        if not call.is_heavy:  # Idle rows cost less than compiling again.
            rows = min((each for each in by_size if each >= rows), default=rows)
        return rows, of_size(rows)


def _lowered(call: Call, shared: Any, mesh: Mesh, a_device: int) -> jax.stages.Lowered:
    """The program for a batch of such calls."""

    def batched(leaf: Any) -> jax.ShapeDtypeStruct:
        shape = a_device * mesh.size, *np.shape(leaf)
        return jax.ShapeDtypeStruct(shape, jax.numpy.result_type(leaf), sharding=NamedSharding(mesh, _SPLIT))

    return _over_rows(call.function, mesh, call.is_heavy, call.is_brief).lower(shared, jax.tree.map(batched, call.row))


@cache
def _over_rows(function: Callable[..., Any], mesh: Mesh, is_heavy: bool, is_brief: bool) -> Any:
    def on_device(shared: Any, rows: Any) -> Any:
        if is_heavy or len(rows[0]) == 1:  # On a CPU, a batch axis of one costs a fifth more.
            return jax.lax.map(lambda row: function(*shared, *row), rows)
        return jax.vmap(lambda row: function(*shared, *row))(rows)

    on_device.__name__ = function.__name__
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False)
    options = low_memory_options() if is_heavy else quick_compile_options() if is_brief else {}
    return jax.jit(sharded, compiler_options=options)
