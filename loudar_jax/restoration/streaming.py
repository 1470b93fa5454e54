"""`restore_window` over a stream of recordings. Windows are read, restored in groups, and joined as they come."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from loudar_jax.audio.blocks import cut
from loudar_jax.audio.samples import first_duplicates
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.hybrid.waveform.calls import Steps
from loudar_jax.hybrid.waveform.segments import WINDOW_BLOCKS, Segment, join, padded_length
from loudar_jax.hybrid.waveform.window import restore_window
from loudar_jax.restoration.batching import Batcher
from loudar_jax.restoration.findings import Found
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.record import Record
from loudar_jax.restoration.recording import Recording

Advance = Callable[[Recording, float], None]  # gets the share of a recording's work that is done


@dataclass(eq=False)
class Restoration:
    """One recording's result. Use up `blocks` before asking for the next: it computes, and raises, as it goes."""

    recording: Recording
    options: Options
    warning: str | None = None  # on the choice of prior; None until that is made
    blocks: Iterator[np.ndarray] = field(init=False)
    record: Record = field(default_factory=Record)
    done: float = 0.0  # the share of its work
    abandoned: bool = False

    @property
    def found(self) -> Found:
        """The findings, once `blocks` is used up."""
        return self.record.found(self.recording, self.options.plan)

    @property
    def warnings(self) -> list[str]:
        """The warnings for the user, once `blocks` is used up."""
        causes, kept = [], self.options.kept
        if self.record.loop_ms and "echo" not in kept:
            cause = f"repeats itself after {self.record.loop_ms:.0f} ms as a loop does, and that was kept"
            causes.append(f"{cause}. If it is an echo, --only echo removes it")
        if self.options.strength and (left := self.options.asked - {entry["kind"] for entry in self.found}):
            causes.append(f"removed no {' or '.join(sorted(left))}, as none could be found")
        return [*filter(None, [self.warning]), *(f"{self.recording.name}: {cause}." for cause in causes)]


class _Window(NamedTuple):
    restoration: Restoration
    span: Segment
    audio: np.ndarray | LoudarError  # (channels, samples), or why there is none


def restore_recordings(
    recordings: Iterable[Recording], options: Options, advance: Advance, measures: bool = True
) -> Iterator[Restoration]:
    """Restore a stream of recordings, which share batches. Results come in order.

    Without `measures`, what the prior took off is missing from the findings.
    """
    batcher, key = Batcher(options.batch_size), jax.random.key(options.seed)
    windows = (window for recording in recordings for window in _read(Restoration(recording, options)))
    groups = _in_groups(windows, batcher.capacity)
    results = (window for group in groups for window in _restore(group, key, batcher, advance, measures))
    for restoration, its_own in itertools.groupby(results, key=lambda window: window.restoration):
        restoration.blocks = (x.T for x in join(_to_its_end(its_own), options.prior.codec.keeps_phase))
        yield restoration
        restoration.abandoned = True


def _read(restoration: Restoration) -> Iterator[_Window]:
    recording, options = restoration.recording, restoration.options
    spans = min((plan.windows(recording.samples, recording.rate) for plan in options.plans), key=len)
    stretches = cut(recording.blocks(), [(span.start, span.stop) for span in spans])
    for span in itertools.takewhile(lambda _: not restoration.abandoned, spans):
        try:
            yield _Window(restoration, span, np.ascontiguousarray(next(stretches).T))
        except UsageError:
            raise
        except LoudarError as error:  # It is raised when its turn comes, so that the other recordings go on.
            yield _Window(restoration, span, error)
            return


def _in_groups(windows: Iterable[_Window], capacity: int) -> Iterator[list[_Window]]:
    """Gather windows until their blocks fill the hardware, so that memory does not grow with a take or a folder."""
    group, blocks = [], 0.0
    for window in windows:
        recording, samples = window.restoration.recording, window.span.stop - window.span.start
        group.append(window)
        blocks += len(recording.levels) * padded_length(samples, recording.rate) / padded_length(1, recording.rate)
        if blocks >= max(capacity, WINDOW_BLOCKS[-1] + 1):
            yield group
            group, blocks = [], 0.0
    if group:
        yield group


def _restore(group: list[_Window], key: jax.Array, batcher: Batcher, advance: Advance, measures: bool) -> list[_Window]:
    new = list(dict.fromkeys(window.restoration for window in group if window.restoration.warning is None))
    for each, choice in zip(new, batcher.run([x.options.chosen_for(x.recording) for x in new]), strict=True):
        each.options, each.warning = choice

    def worked(number: int, share: float) -> None:
        restoration, span, _ = group[number]
        share, recording = min(share, 0.99 - shares[number]), restoration.recording
        if share > 0:
            shares[number] += share
            restoration.done += share * (span.stop - span.fade_out - span.keep_from) / recording.samples
            advance(recording, restoration.done)

    shares = [0.0] * len(group)
    results = batcher.run([_steps(window, key, measures) for window in group], worked)
    for restoration, span in {window.restoration: window.span for window in group}.items():
        restoration.done = (span.stop - span.fade_out) / restoration.recording.samples
        advance(restoration.recording, restoration.done)
    return results


def _steps(window: _Window, key: jax.Array, measures: bool) -> Steps[_Window]:
    """Restore one window's distinct channels, and note what was found."""
    restoration, span, audio = window
    recording, options = restoration.recording, restoration.options
    if isinstance(audio, LoudarError):
        return window
    sources = first_duplicates(audio)
    distinct = sorted(set(sources.values())) or [0]
    levels, strength = recording.levels[distinct].astype(np.float32), np.float32(options.strength)
    steps = restore_window(key, np.uint32(span.number), audio[distinct], recording.rate, levels, options.plan, strength)
    restored = yield from steps
    if not np.isfinite(restored.audio).all():
        cause = f"the fit diverged near {span.start / recording.rate:.0f} s"
        return window._replace(
            audio=LoudarError(f"{recording.name}: {cause}. Try the prior's own settings, or another seed.")
        )
    if options.strength:
        yield from restoration.record.add(restored, span, recording.rate, options.plan, measures)
    result = audio.copy()
    for channel, source in sources.items():
        result[channel] = restored.audio[distinct.index(source)]
    return window._replace(audio=result)


def _to_its_end(windows: Iterable[_Window]) -> Iterator[tuple[Segment, np.ndarray]]:
    for restoration, span, audio in windows:
        if isinstance(audio, LoudarError):
            raise audio
        yield span, audio
        if span.stop == restoration.recording.samples:
            return  # Looking for more would hold this recording back until the next group is done.
