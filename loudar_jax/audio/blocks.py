"""Cut a stream of (samples, channels) blocks anew."""

from collections.abc import Iterable, Iterator

import numpy as np

_BLOCK = 1 << 18  # samples


def cut(blocks: Iterable[np.ndarray], spans: Iterable[tuple[int, int]]) -> Iterator[np.ndarray]:
    """The samples of each (start, stop), holding one span in memory. Their starts move forwards, and leave no gap."""
    source = iter(blocks)
    held: list[np.ndarray] = []
    first = last = 0
    for start, stop in spans:
        while last < stop:
            held.append(next(source))
            last += len(held[-1])
        audio = (held[0] if len(held) == 1 else np.concatenate(held))[start - first :]
        held, first = [audio], start
        yield audio[: stop - start]


def in_even_blocks(blocks: Iterable[np.ndarray], samples: int) -> Iterator[np.ndarray]:
    """Cut a stream again into blocks of one size, so that two streams can be read in step."""
    return cut(blocks, ((start, min(start + _BLOCK, samples)) for start in range(0, samples, _BLOCK)))
