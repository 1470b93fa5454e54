"""Stream recordings through the engine: segments of many recordings share its batches."""

import itertools
import numbers
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import msgspec
import numpy as np

from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.priors.prior import Prior
from loudar_jax.repair.echo import Lag
from loudar_jax.repair.peaks import Peaks
from loudar_jax.restoration.batch_size import default_batch_size
from loudar_jax.restoration.choosing import PriorSource, as_priors, choose_prior
from loudar_jax.restoration.engine import Engine, Result, Row
from loudar_jax.restoration.pauses import plan_around_pauses, reminder
from loudar_jax.restoration.pieces import Piece
from loudar_jax.restoration.recording import Recording
from loudar_jax.restoration.segments import Layout, Segment, cut, join
from loudar_jax.restoration.warm_start import plan_warm_start
from loudar_jax.sampling.state import Info

MAX_BATCH_SIZE = 4096
MAX_SEGMENT_FRAMES = 8192
MOST_THREADS = 8


@dataclass(frozen=True)
class Options:
    prior: Prior
    seed: int = 0
    strength: float = 1.0
    batch_size: int | None = None  # segments at once, over all local devices. It does not change the result.
    rivals: tuple[Prior, ...] = ()  # one that suits a recording better takes the prior's place

    def __post_init__(self) -> None:
        if not isinstance(self.seed, numbers.Integral) or not 0 <= self.seed < 2**32:
            raise UsageError(f"seed: expected a whole number from 0 to {2**32 - 1}, got {self.seed!r}.")
        if not isinstance(self.strength, numbers.Real) or not 0 <= self.strength <= 1:
            raise UsageError(f"strength: expected a number from 0 to 1, got {self.strength!r}.")
        size = self.batch_size
        if size is not None and not (isinstance(size, numbers.Integral) and 1 <= size <= MAX_BATCH_SIZE):
            raise UsageError(f"batch_size: expected a whole number from 1 to {MAX_BATCH_SIZE}, got {size!r}.")
        frames, context, fade = msgspec.structs.astuple(self.prior.typed.segment)
        if context < 0 or fade < 1 or not context + 3 * fade + 2 <= frames <= MAX_SEGMENT_FRAMES:
            rule = f"context ≥ 0, fade ≥ 1 and context + 3·fade + 2 ≤ frames ≤ {MAX_SEGMENT_FRAMES}"
            raise UsageError(f"segment: expected {rule}, got frames {frames}, context {context} and fade {fade}.")

    def chosen_for(self, recording: Recording) -> tuple["Options", str]:
        """With one prior alone; and a remark, if even that one does not suit."""
        prior, remark = choose_prior(recording, (self.prior, *self.rivals))
        return replace(self, prior=prior, rivals=()), remark

    def layout(self, rate: int) -> Layout:
        """The prior's segments, in samples at a recording's own rate."""
        codec, spec = self.prior.codec, self.prior.typed
        sizes = codec.samples_for(spec.segment.frames), spec.segment.context * codec.hop, spec.segment.fade * codec.hop
        return Layout(*(size * rate // spec.sample_rate for size in (*sizes, codec.slack)))


def make_options(source: PriorSource, seed: int, strength: float, batch_size: int | None) -> Options:
    prior, *rivals = as_priors(source)
    return Options(prior, seed, strength, batch_size, tuple(rivals))


class SegmentFit(NamedTuple):
    segment: Segment
    operator_params: Any
    trace: Info | None
    peaks: list[Peaks]
    echo_lags: list[Lag]


@dataclass(eq=False)
class Restoration:
    """One recording's result. Use up `blocks` before asking for the next: it computes, and raises, as it goes."""

    recording: Recording
    options: Options
    remark: str = ""
    blocks: Iterator[np.ndarray] = field(init=False)
    fits: list[SegmentFit] = field(default_factory=list)
    error: LoudarError | None = None
    abandoned: bool = False


_Step = tuple[Restoration, Piece | None]  # no piece where reading failed
_Planned = tuple[Restoration, Callable[[], Piece] | None]


def restore_recordings(
    recordings: Iterable[Recording], options: Options, advance: Callable[[Recording, float], None]
) -> Iterator[Restoration]:
    """The whole way of the audio, as a stream. Results come in order; `advance` gets the share of one that is done."""
    restorations = (Restoration(recording, *options.chosen_for(recording)) for recording in recordings)
    for prior, alike in itertools.groupby(restorations, key=lambda restoration: restoration.options.prior):
        # Read, cut into segments, and repair the peaks and echoes of each.
        pieces = _in_threads(step for restoration in alike for step in _read(restoration))
        # In batches: encode, estimate, decode.
        computed = _compute(pieces, replace(options, prior=prior))
        for restoration, its_pieces in itertools.groupby(computed, key=lambda done: done[0]):
            # Back to the recording's rate and level, and joined. The caller writes the blocks as they come.
            segments = _finish(its_pieces, options.strength, advance)
            restoration.blocks = join(segments, coherent=prior.codec.keeps_phase)
            yield restoration
            restoration.abandoned = True


def _in_threads(steps: Iterable[_Planned]) -> Iterator[_Step]:
    """The repairs are NumPy, and one thread of them would keep an accelerator waiting."""
    threads = min(os.cpu_count() or 1, MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        started: deque[tuple[Restoration, Future[Piece] | None]] = deque()
        for step in itertools.chain(steps, [None]):
            if step:
                started.append((step[0], step[1] and pool.submit(step[1])))
            while started and (step is None or len(started) >= threads):
                restoration, piece = started.popleft()
                yield restoration, piece.result() if piece else None


def _read(restoration: Restoration) -> Iterator[_Planned]:
    recording, options = restoration.recording, restoration.options
    layout = options.layout(recording.rate)
    segments, pauses = zip(*plan_around_pauses(recording, layout), strict=True)
    try:
        warm_start = plan_warm_start(recording, segments, options.prior)
        stretches = cut(recording.blocks(), [(segment.start, segment.stop) for segment in segments])
        for segment, is_pause, audio in zip(segments, pauses, stretches, strict=True):
            lead = None
            if is_pause:
                lead, audio = reminder(recording, layout.context), audio[layout.context - layout.length :]
                segment = segment._replace(start=segment.stop - len(audio))
            yield restoration, partial(Piece, recording, segment, audio, options.prior, warm_start, lead)
            if restoration.abandoned:
                return
    except LoudarError as error:
        restoration.error = error
        yield restoration, None


def _finish(
    finished: Iterable[tuple[Restoration, Piece | None, list[Result]]],
    strength: float,
    advance: Callable[[Recording, float], None],
) -> Iterator[tuple[Segment, np.ndarray]]:
    for restoration, piece, results in finished:
        if piece is None:
            raise LoudarError(restoration.error)
        restoration.fits += [
            SegmentFit(piece.segment, result.operator_params, result.trace, piece.peaks, piece.echo_lags)
            for result in results[:1]
        ]
        advance(piece.recording, piece.segment.stop / piece.recording.samples)
        yield piece.segment, piece.finish(results, strength)
        if piece.segment.stop == piece.recording.samples:
            return  # looking for more would hold this recording back until the next batch is done


def _compute(steps: Iterable[_Step], options: Options) -> Iterator[tuple[Restoration, Piece | None, list[Result]]]:
    """Give each step its rows' results, although rows run ahead of steps and batches cut across them."""
    waiting: deque[_Step] = deque()
    results: list[Result] = []

    def rows() -> Iterator[Row]:
        for step in steps:
            waiting.append(step)
            yield from step[1].rows if step[1] else ()

    for batch in itertools.chain(_run_batches(rows(), options), [[]]):
        results += batch
        while waiting:
            restoration, piece = waiting[0]
            count = len(piece.rows) if piece else 0
            if count > len(results):
                break
            waiting.popleft()
            yield restoration, piece, results[:count]
            del results[:count]


def _run_batches(rows: Iterator[Row], options: Options) -> Iterator[list[Result]]:
    """Stay one batch ahead, so that the devices work while the caller writes one batch and another is read."""
    size = options.batch_size or default_batch_size(options.prior)
    first = list(itertools.islice(rows, size))
    if not first:
        return
    # A small job does not pay for a large batch. Powers of two keep the shapes in the compile cache few.
    engine = Engine(options.prior, options.seed, options.strength, min(size, 1 << (len(first) - 1).bit_length()))
    rows = itertools.chain(first, rows)
    wait = engine.submit(list(itertools.islice(rows, engine.size)))
    while batch := list(itertools.islice(rows, engine.size)):
        wait, wait_for_previous = engine.submit(batch), wait
        yield wait_for_previous()
    yield wait()
