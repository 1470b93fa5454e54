"""Batches as a function of the seed and the step, loaded ahead of the step that needs them."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

# From one generator for each example to their latents, (examples, sides, frames, channels).
# Side 0 is the clean latent, and side 1, if there is one, the degraded. A source of waveforms gives a Pair of arrays.
Source = Callable[[Sequence[np.random.Generator]], Any]
T = TypeVar("T")

TRAINING, VALIDATION, CACHE = range(3)
_REUSE_STRIDE = 4
_STEPS_AHEAD = 16  # several times `data.reuse`, since new draws come in bursts


def draw_of(step: int, reuse: int) -> int:
    """Which draw of examples a step trains on. Every `reuse`-th step gets a new one; the rest go back to older ones."""
    newest, age = divmod(step, reuse)
    return newest + (reuse - 1 - age) * _REUSE_STRIDE


def make_batches(source: Source, seed: int, rows: Sequence[int], reuse: int = 1) -> Callable[[int], np.ndarray]:
    """A function from the step to these rows of its batch. No row depends on which others are loaded with it."""

    # A draw comes round again within this many steps.
    @functools.lru_cache(maxsize=reuse * _REUSE_STRIDE + 2 if reuse > 1 else 0)
    def load(draw: int) -> np.ndarray:
        return source([np.random.default_rng([seed, TRAINING, draw, row]) for row in rows])

    return lambda step: load(draw_of(step, reuse))


def prefetch(load: Callable[[int], T], steps: Iterable[int]) -> Generator[Future[T], None, None]:
    """`load(step)` for each step, worked out by a background thread."""
    pool = ThreadPoolExecutor(1, thread_name_prefix="loudar-input")
    try:
        submitted = (pool.submit(load, step) for step in steps)
        pending = deque(itertools.islice(submitted, _STEPS_AHEAD))
        while pending:
            pending.extend(itertools.islice(submitted, 1))
            yield pending.popleft()
    finally:
        pool.shutdown(cancel_futures=True)
