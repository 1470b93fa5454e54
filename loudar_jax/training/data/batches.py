"""Batches as a function of the seed and the step, loaded ahead of the step that needs them."""

import contextlib
import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from loudar_jax.settings import T

# From one generator for each example to their latents, (examples, sides, frames, channels).
# Side 0 is the clean latent, and side 1, if there is one, the degraded. A source of waveforms gives a Pair of arrays.
Source = Callable[[Sequence[np.random.Generator]], Any]
TRAINING, VALIDATION, CACHE, PREVIEW = range(4)
_STEPS_AHEAD = 16  # several times `data.reuse`, since new draws come in bursts


def draw_of(step: int, reuse: int, stride: int = 4) -> int:
    """Which draw of examples a step trains on. Every `reuse`-th step gets a new one; the rest go back to older ones."""
    newest, age = divmod(step, reuse)
    return newest + (reuse - 1 - age) * stride


def make_batches(
    source: Source, seed: int, rows: Sequence[int], reuse: int = 1, stride: int = 4
) -> Callable[[int], Any]:
    """A function from the step to these rows of its batch. No row depends on which others are loaded with it."""

    # A draw comes round again within this many steps.
    @functools.lru_cache(maxsize=reuse * stride + 2 if reuse > 1 else 0)
    def load(draw: int) -> Any:
        return source([np.random.default_rng([seed, TRAINING, draw, row]) for row in rows])

    return lambda step: load(draw_of(step, reuse, stride))


@contextlib.contextmanager
def prefetch(load: Callable[[int], T], start: int, stop: int) -> Iterator[Iterator[T]]:
    """`load(step)` for each step in order, worked out ahead. One thread does it, so that no draw is made twice."""
    pool = ThreadPoolExecutor(1)
    started = (pool.submit(load, step) for step in range(start, stop))
    ahead = deque(itertools.islice(started, _STEPS_AHEAD))

    def batches() -> Iterator[T]:
        while ahead:
            ahead.extend(itertools.islice(started, 1))
            yield ahead.popleft().result()

    try:
        yield batches()
    finally:
        pool.shutdown(cancel_futures=True)
