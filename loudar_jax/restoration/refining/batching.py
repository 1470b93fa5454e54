"""Stream segments through the engine: those of many recordings share its batches."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.refining.engine import Engine, Result, Row, starts_warm
from loudar_jax.restoration.refining.pieces import Piece, Repairs, make_piece
from loudar_jax.restoration.take.recording import Recording
from loudar_jax.restoration.take.segments import Segment, cut
from loudar_jax.restorers import Restorer
from loudar_jax.settings import T

MOST_THREADS = 8
MOST_A_DEVICE = 64  # more would only delay the first result
USABLE = 0.8  # of a device's memory; the allocator wastes some
ACTIVATIONS = 48  # float32 values that the backward pass keeps, for each frame, layer and unit of width
BYTES_A_SAMPLE = 64  # two batches of stereo audio in flight, before and after

EXCERPTS = 3


def in_threads(steps: Iterable[tuple[T, Callable[[], Piece] | None]]) -> Iterator[tuple[T, Piece | None]]:
    """Prepare pieces in parallel, in order. Their repairs are NumPy, and one thread would starve an accelerator."""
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

    for batch in itertools.chain(run_batches(rows(), options, restorer), [[]]):
        results += batch
        while waiting:
            owner, piece = waiting[0]
            count = len(piece.rows) if piece else 0
            if count > len(results):
                break
            waiting.popleft()
            yield owner, piece, results[:count]
            del results[:count]


def run_batches(rows: Iterator[Row], options: Options, restorer: Restorer) -> Iterator[list[Result]]:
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


def default_batch_size(prior: Prior, devices: Sequence[Any] | None = None) -> int:
    """The batch size that suits the hardware, summed over all local devices."""
    devices = devices or jax.local_devices()
    if devices[0].platform == "cpu":
        # A core gains little from a batch. M2L's large products fill every core, and each copy would take gigabytes.
        return len(devices) if prior.codec.is_cheap else 1
    limit = (devices[0].memory_stats() or {}).get("bytes_limit", 0)
    fitting = int((USABLE * limit - fixed_bytes(prior)) // segment_bytes(prior))
    # A power of two keeps the shapes in the compile cache few.
    return len(devices) * min(1 << (max(fitting, 1).bit_length() - 1), MOST_A_DEVICE)


def segment_bytes(prior: Prior) -> float:
    """An upper estimate of what each further segment of a batch takes."""
    frames = prior.typed.segment.frames
    units = sum(sizes.width * sizes.depth for sizes in prior.typed.networks.values())
    return 4 * ACTIVATIONS * frames * (units + 2 * prior.codec.channels) + BYTES_A_SAMPLE * frames * prior.codec.hop


def fixed_bytes(prior: Prior) -> float:
    weights = sum(leaf.nbytes for leaf in jax.tree.leaves((prior.weights, prior.codec)))
    decoder = prior.codec.bytes_a_frame * prior.typed.segment.frames  # it takes a device's segments in turn
    return 2 * weights + decoder  # with room for a narrowed or transposed copy


def fit_warm_start(recording: Recording, segments: Sequence[Segment], options: Options, restorer: Restorer) -> Any:
    """The median operator of a few excerpts, from which every segment starts. None if there are no excerpts."""
    if not starts_warm(options.prior, restorer):
        return None
    rows = (
        row
        for segment, audio in choose_excerpts(recording, segments)
        for row in make_piece(Repairs(recording, segment, options.repairs), audio, options.prior).rows
    )
    fits = [result.operator_params for batch in run_batches(rows, options, restorer) for result in batch]
    return jax.tree.map(lambda *values: np.median(values, axis=0), *fits) if fits else None


def choose_excerpts(recording: Recording, segments: Sequence[Segment]) -> list[tuple[Segment, np.ndarray]]:
    """The loudest segment of each third, as a rest says nothing of the effect. A short recording needs none."""
    if len(segments) <= EXCERPTS:
        return []
    loudest: dict[int, tuple[float, Segment, np.ndarray]] = {}
    stretches = cut(recording.blocks(), [(segment.start, segment.stop) for segment in segments])
    for segment, audio in zip(segments, stretches, strict=True):
        part, power = segment.number * EXCERPTS // len(segments), float(audio.var(axis=0, dtype=np.float64).sum())
        if part not in loudest or power > loudest[part][0]:
            loudest[part] = power, segment, audio
    # A part that is 20 dB down holds only tails and noise.
    least = max(power for power, _, _ in loudest.values()) / 100
    return [(segment, audio) for power, segment, audio in loudest.values() if power > least]
