"""A take's whole way: read, fit, undo, refine. Each step is a stream, so that memory does not grow with a take."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.inverses.repairs.peaks import Peaks
from loudar_jax.priors.spec import Repair
from loudar_jax.restoration.findings import Finding, Found, merged
from loudar_jax.restoration.measuring import Sums, added, findings_of, measure
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.refining.batching import compute, fit_warm_start, in_threads
from loudar_jax.restoration.refining.engine import Result
from loudar_jax.restoration.refining.pieces import Piece, Repairs, make_piece
from loudar_jax.restoration.take.pauses import lead_in, plan_around_pauses
from loudar_jax.restoration.take.recording import Recording, survey
from loudar_jax.restoration.take.segments import Segment, cut, in_even_blocks, join
from loudar_jax.restoration.take.spool import Spool
from loudar_jax.restoration.undoing import Chain, changes
from loudar_jax.restorers import Restorer
from loudar_jax.sampling.state import Info

Advance = Callable[[Recording, float], None]  # gets the share of a recording's work that is done
_OF_REVERB = ("reverb", "ambience")
_Computed = Iterable[tuple[Piece, list[Result]]]


class SegmentFit(NamedTuple):
    segment: Segment
    operator_params: Any
    trace: Info | None
    peaks: list[Peaks]


@dataclass(eq=False)
class Restoration:
    """One recording's result. Use up `blocks` before asking for the next: it computes, and raises, as it goes."""

    recording: Recording
    options: Options
    warning: str = ""  # on the choice of prior
    blocks: Iterator[np.ndarray] = field(init=False)
    fits: list[SegmentFit] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    take: Recording = field(init=False)  # the recording, once the unguided inverses have been through it
    undone: Spool | None = None  # what the guided ones add to that
    sound: set[int] = field(default_factory=set)  # the segments that are known to need no repair
    sums: Sums | None = None  # of what the prior changed
    loop_ms: float | None = None  # the period of a repeat that was kept
    error: LoudarError | None = None
    abandoned: bool = False

    def __post_init__(self) -> None:
        self.take = self.recording

    @property
    def found(self) -> Found:
        """The findings, once `blocks` is used up. The reverb's figures are measured, since its stages have none."""
        samples, findings = self.recording.samples, self.findings
        if self.sums:
            others = [each for each in findings if each.name not in _OF_REVERB]
            measured = findings_of(self.sums, Segment(0, 0, samples, 0, 0), len(others) < len(findings))
            findings = others + measured
        return merged((each for each in findings if each.kind not in self.options.kept), samples)

    @property
    def warnings(self) -> list[str]:
        """The warnings for the user, once `blocks` is used up."""
        warnings = [self.warning] if self.warning else []
        if self.loop_ms and "echo" not in self.options.kept:
            cause = f"repeats itself after {self.loop_ms:.0f} ms as a loop does, and that was kept"
            warnings.append(f"{self.recording.name}: {cause}. If it is an echo, --only echo removes it.")
        return warnings


def restore_recordings(recordings: Iterable[Recording], options: Options, advance: Advance) -> Iterator[Restoration]:
    """Restore a stream of recordings, whose segments share batches. Results come in order."""
    chosen = (Restoration(recording, *options.chosen_for(recording)) for recording in recordings)
    for shared, alike in itertools.groupby(chosen, key=lambda restoration: restoration.options):
        # Fit and undo the effects that show without a prior.
        undone = (_undo_unguided(restoration, advance) for restoration in alike)
        # E-step: the prior estimates the dry take. M-step: fit the other effects under its variance.
        fitted = _undo_guided(undone, shared, advance)
        # Refine what is left. The caller writes the blocks as they come.
        for restoration, computed in _through_prior(fitted, shared, shared.restorer):
            restoration.blocks = join(_finish(restoration, computed, advance), coherent=shared.prior.codec.keeps_phase)
            yield restoration
            restoration.abandoned = True


def _undo_unguided(restoration: Restoration, advance: Advance) -> Restoration:
    recording, strength = restoration.recording, np.float32(restoration.options.strength)
    chain, _ = restoration.options.chains(recording)
    if chain and (change := _fit(restoration, recording.blocks(), chain, 0, advance)):

        def blocks() -> Iterator[np.ndarray]:
            streams = (in_even_blocks(each.blocks(), recording.samples) for each in (recording, change))
            return (x + strength * y for x, y in zip(*streams, strict=True))

        with _keeping_errors(restoration):
            restoration.take = survey(recording.name, recording.rate, recording.samples, blocks)
    return restoration


def _undo_guided(restorations: Iterable[Restoration], options: Options, advance: Advance) -> Iterator[Restoration]:
    """Fit the inverses that need the prior's estimate. Takes with none bypass the batches, which might not fill."""
    for guided, alike in itertools.groupby(restorations, key=lambda each: bool(options.chains(each.recording)[1])):
        if not guided:
            yield from alike
            continue
        for restoration, computed in _through_prior(
            alike, replace(options, strength=1.0), options.prior.audio_restorer
        ):
            pairs = join(_repaired_and_estimated(restoration, computed), coherent=True)
            restoration.undone = _fit(restoration, pairs, options.chains(restoration.recording)[1], 1, advance)
            yield restoration


def _repaired_and_estimated(restoration: Restoration, computed: _Computed) -> Iterator[tuple[Segment, np.ndarray]]:
    for piece, results in computed:
        if not (piece.repairs.findings or piece.repairs.loop_ms):
            restoration.sound.add(piece.segment.number)
        yield piece.segment, np.hstack([piece.repaired(), piece.finish(results, 1.0)])


def _fit(
    restoration: Restoration, blocks: Iterable[np.ndarray], chain: Chain, step: int, advance: Advance
) -> Spool | None:
    """Fit a chain of inverses, and spool what it adds to the take. None if no stage stays."""
    take, known = restoration.take, len(restoration.findings)

    def found(window: Segment, findings: list[Finding]) -> None:
        restoration.findings += findings
        _advance(restoration, step, window, advance)

    with _keeping_errors(restoration):
        spool = Spool(len(take.levels))
        spool.write(take.name, changes(take, blocks, chain, restoration.options.seed, found))
        if len(restoration.findings) > known:
            return spool
    return None


def _through_prior(
    restorations: Iterable[Restoration], options: Options, restorer: Restorer
) -> Iterator[tuple[Restoration, _Computed]]:
    """Cut into segments, repair the peaks and echoes of each, and then in batches: encode, estimate, decode."""
    pieces = in_threads((each, piece) for each in restorations for piece in _pieces(each, restorer))
    for restoration, steps in itertools.groupby(compute(pieces, options, restorer), key=lambda step: step[0]):
        yield restoration, _to_its_end(steps)


def _to_its_end(steps: Iterable[tuple[Restoration, Piece | None, list[Result]]]) -> _Computed:
    for restoration, piece, results in steps:
        if piece is None:
            raise LoudarError(restoration.error)
        yield piece, results
        if piece.segment.stop == piece.recording.samples:
            return  # looking for more would hold this recording back until the next batch is done


def _pieces(restoration: Restoration, restorer: Restorer) -> Iterator[Callable[[], Piece] | None]:
    """Yield a function that prepares each segment, and then None if the recording has failed."""
    take, options, spool = restoration.take, restoration.options, restoration.undone
    layout, prior = options.layout(take.rate), options.prior
    segments, pauses = zip(*plan_around_pauses(take, layout), strict=True)
    spans = [(segment.start, segment.stop) for segment in segments]
    with _keeping_errors(restoration):
        if restoration.error:
            raise restoration.error
        warm_start = fit_warm_start(take, segments, options, restorer)
        undone = cut(spool.blocks(), spans) if spool else [None] * len(spans)
        for segment, is_pause, audio, change in zip(segments, pauses, cut(take.blocks(), spans), undone, strict=True):
            lead = None
            if is_pause:
                lead, audio = lead_in(take, layout.context), audio[layout.context - layout.length :]
                segment = segment._replace(start=segment.stop - len(audio))
            change = None if change is None else change[-len(audio) :]
            wanted = Repair() if segment.number in restoration.sound else options.repairs
            repairs = Repairs(take, segment, wanted, options.cancels_loops)
            yield partial(make_piece, repairs, audio, prior, warm_start, lead, change)
            if restoration.abandoned or restoration.error:
                break
    if restoration.error:
        yield None


def _finish(restoration: Restoration, computed: _Computed, advance: Advance) -> Iterator[tuple[Segment, np.ndarray]]:
    """Bring each restored segment back to the recording's rate and level, and record its findings."""
    options = restoration.options
    for piece, results in computed:
        segment, restored = piece.segment, piece.finish(results, options.strength, "echo" in options.kept)
        if options.strength and "hum" not in options.kept:
            restored = piece.without_offset(restored, options.strength)
        if options.strength:
            _record(restoration, piece, results)
        restoration.fits += [
            SegmentFit(segment, result.operator_params, result.trace, piece.repairs.peaks) for result in results[:1]
        ]
        _advance(restoration, 2, segment, advance)
        yield segment, restored


def _record(restoration: Restoration, piece: Piece, results: list[Result]) -> None:
    restoration.findings += piece.repairs.findings
    restoration.loop_ms = restoration.loop_ms or piece.repairs.loop_ms
    rate, segment = restoration.options.prior.sample_rate, piece.segment
    kept = (segment.stop - segment.keep_from) * rate // piece.recording.rate
    for (*_, heard), result in zip(piece.groups, results, strict=True):
        sums = measure(heard, result.audio[: len(heard), : heard.shape[1]], rate, max(len(heard) - kept, 0))
        restoration.sums = added(restoration.sums, sums)


def _advance(restoration: Restoration, step: int, done: Segment, advance: Advance) -> None:
    """Report progress. Each chain that runs counts as much as the refining does."""
    runs = [*map(bool, restoration.options.chains(restoration.recording)), True]
    advance(restoration.recording, (sum(runs[:step]) + done.stop / restoration.recording.samples) / sum(runs))


@contextmanager
def _keeping_errors(restoration: Restoration) -> Iterator[None]:
    """Store a recording's error, to be raised when its turn comes, so that the other recordings go on."""
    try:
        yield
    except UsageError:
        raise
    except LoudarError as error:
        restoration.error = error
