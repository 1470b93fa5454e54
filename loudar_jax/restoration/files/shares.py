"""Dividing a test set between hosts that never talk: each works out the same shares, and takes its own."""

import heapq
import numbers
import os
import re
from collections.abc import Callable, Sequence

from loudar_jax.errors import UsageError
from loudar_jax.settings import T

Shard = tuple[int, int]  # the I-th of N, from 0


def take_share(items: Sequence[T], weigh: Callable[[T], float], shard: Shard) -> list[T]:
    """Deal the items out, heaviest first, each to the lightest share. Returns this shard's, in their own order."""
    index, count = shard
    if count == 1:
        return list(items)
    weights, mine = [weigh(item) for item in items], []
    loads = [(0.0, 0, share) for share in range(min(count, len(items)))]
    for place in sorted(range(len(items)), key=lambda place: -weights[place]):
        load, held, share = loads[0]
        heapq.heapreplace(loads, (load + weights[place], held + 1, share))
        if share == index:
            mine.append(place)
    return [items[place] for place in sorted(mine)]


def check_shard(shard: Shard) -> Shard:
    whole = isinstance(shard, tuple | list) and all(isinstance(number, numbers.Integral) for number in shard)
    if not (whole and len(shard) == 2 and 0 <= shard[0] < shard[1]):
        raise UsageError(f"shard: expected (I, N) with I from 0 to N-1, got {shard!r}.")
    return shard


def parse_shard(text: str) -> Shard:
    found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if not found or int(found[1]) >= int(found[2]):
        raise UsageError(f"--shard {text}: expected I/N with I from 0 to N-1, such as 0/8.")
    return int(found[1]), int(found[2])


def slurm_shard() -> Shard | None:
    """This task's place in a job array."""
    task, count, first, last, step = (
        os.environ.get(f"SLURM_ARRAY_TASK_{name}", "") for name in ("ID", "COUNT", "MIN", "MAX", "STEP")
    )
    if not task or count == "1":
        return None
    if all(number.isdecimal() for number in (task, count, first, last)):
        tasks = range(int(first), int(last) + 1, max(1, int(step)) if step.isdecimal() else 1)
        if len(tasks) == int(count) and int(task) in tasks:
            return tasks.index(int(task)), len(tasks)
    raise UsageError(
        "The tasks of this Slurm array are not evenly numbered, so its shares are unknown. Give --shard I/N."
    )
