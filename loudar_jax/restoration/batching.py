"""Stream segments through the engine: those of many recordings share its batches."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from loudar_jax.restoration.batch_size import default_batch_size
from loudar_jax.restoration.engine import Engine, Result, Row
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.pieces import Piece
from loudar_jax.restorers.restorer import Restorer
from loudar_jax.settings import T

MOST_THREADS = 8


def in_threads(steps: Iterable[tuple[T, Callable[[], Piece] | None]]) -> Iterator[tuple[T, Piece | None]]:
    """The repairs are NumPy, and one thread of them would keep an accelerator waiting."""
    threads = min(os.cpu_count() or 1, MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        started: deque[tuple[T, Future[Piece] | None]] = deque()
        for step in itertools.chain(steps, [None]):
            if step:
                started.append((step[0], step[1] and pool.submit(step[1])))
            while started and (step is None or len(started) >= threads):
                owner, piece = started.popleft()
                yield owner, piece.result() if piece else None


def compute(
    steps: Iterable[tuple[T, Piece | None]], options: Options, restorer: Restorer
) -> Iterator[tuple[T, Piece | None, list[Result]]]:
    """Give each step its rows' results, although rows run ahead of steps and batches cut across them."""
    waiting: deque[tuple[T, Piece | None]] = deque()
    results: list[Result] = []

    def rows() -> Iterator[Row]:
        for step in steps:
            waiting.append(step)
            yield from step[1].rows if step[1] else ()

    for batch in itertools.chain(_run_batches(rows(), options, restorer), [[]]):
        results += batch
        while waiting:
            owner, piece = waiting[0]
            count = len(piece.rows) if piece else 0
            if count > len(results):
                break
            waiting.popleft()
            yield owner, piece, results[:count]
            del results[:count]


def _run_batches(rows: Iterator[Row], options: Options, restorer: Restorer) -> Iterator[list[Result]]:
    """Stay one batch ahead, so that the devices work while the caller writes one batch and another is read."""
    size = options.batch_size or default_batch_size(options.prior)
    first = list(itertools.islice(rows, size))
    if not first:
        return
    # A small job does not pay for a large batch. Powers of two keep the shapes in the compile cache few.
    engine = Engine(
        options.prior, restorer, options.seed, options.strength, min(size, 1 << (len(first) - 1).bit_length())
    )
    rows = itertools.chain(first, rows)
    wait = engine.submit(list(itertools.islice(rows, engine.size)))
    while batch := list(itertools.islice(rows, engine.size)):
        wait, wait_for_previous = engine.submit(batch), wait
        yield wait_for_previous()
    yield wait()
