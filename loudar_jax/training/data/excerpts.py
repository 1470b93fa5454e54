"""Excerpts of a fixed length from recordings of any length: planned as pieces, then read and mixed."""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.samples import resample
from loudar_jax.training.data.corpus import Take, by_performer, matches
from loudar_jax.training.data.crops import read_crop

_GAP_SECONDS = (0.05, 0.4)
_TILED_GAP_SECONDS = 0.2
_FADE_SECONDS = 0.004
_PACE_SECONDS = (0.12, 9.0)  # an excerpt's typical note, from runs to one that rings out
_STRUM_SECONDS = 0.02
_DAMPING_SECONDS = 0.03
# Semitones from the sampled note: single notes, fifths, and major and minor chords.
_VOICINGS = ((0,), (0,), (0,), (0,), (0, 7), (-5, 0, 7), (-5, 0, 4, 7), (-5, 0, 3, 7))


class Span(NamedTuple):
    recording: Take
    start: float
    seconds: float


class Placement(NamedTuple):
    """`seconds` of an excerpt, from `at` on, filled by playing a recording from `start` at `speed`."""

    recording: Take
    start: float
    seconds: float
    at: float
    speed: float = 1.0
    gain: float = 1.0
    release: float = _FADE_SECONDS


Plan = list[Placement]


def spans_of(recordings: Sequence[Take]) -> list[Span]:
    return [
        Span(recording, start / recording.scan.rate, (stop - start) / recording.scan.rate)
        for recording in recordings
        for start, stop in recording.scan.spans
    ]


class Planner:
    """Draws excerpts at random. A performer's share goes with their duration to the power `balance`."""

    def __init__(self, recordings: Sequence[Take], balance: float, notes: Sequence[str] = ()) -> None:
        self._spans = [spans_of(takes) for takes in by_performer(recordings).values()]
        self._ends = [np.cumsum([span.seconds for span in spans]) for spans in self._spans]
        self._shares = np.cumsum([ends[-1] ** balance for ends in self._ends])
        self._notes = notes

    def draw(self, rng: np.random.Generator, seconds: float) -> Plan:
        """One performer's audio: a stretch of a long span, short spans strung together, or notes played as a riff."""
        performer = pick(rng, self._shares)
        plan: Plan = []
        at = pace = 0.0
        while at < seconds:
            span = self._spans[performer][pick(rng, self._ends[performer])]
            if matches(span.recording.name, self._notes):
                pace = pace or float(np.exp(rng.uniform(*np.log(_PACE_SECONDS))))
                # The first note is often cut short, or a long one would always begin with the excerpt.
                pieces = _strum(rng, span, at, pace * 2 ** rng.uniform(-1, 1) if plan else rng.uniform(0.1, 2))
                at += max(_until_next_note(rng, pieces[0].seconds), _DAMPING_SECONDS)
            else:
                slack = span.seconds - seconds if span.seconds >= seconds else span.seconds
                offset = 0.0 if plan else rng.uniform(0, slack)
                pieces = [Placement(span.recording, span.start + offset, span.seconds - offset, at)]
                at += pieces[0].seconds + rng.uniform(*_GAP_SECONDS)
            plan += pieces
        return plan


def pick(rng: np.random.Generator, cumulative: np.ndarray) -> int:
    return int(np.searchsorted(cumulative, rng.random() * cumulative[-1]))


def _until_next_note(rng: np.random.Generator, held: float) -> float:
    """Draw the seconds to the next note: after a rest, while this one rings on, or as it is damped."""
    choice = rng.random()
    if choice < 0.25:
        return held + rng.uniform(*_GAP_SECONDS)
    return held * rng.uniform(0.2, 0.7) if choice < 0.4 else held - _DAMPING_SECONDS / 2


def _strum(rng: np.random.Generator, note: Span, at: float, seconds: float) -> Plan:
    speeds = 2.0 ** (np.array(_VOICINGS[rng.integers(len(_VOICINGS))]) / 12)
    held = min(seconds, note.seconds / speeds.max())
    delay, gain = rng.uniform(0, _STRUM_SECONDS), rng.uniform(0.5, 1) / np.sqrt(len(speeds))
    return [
        Placement(note.recording, note.start, held, at + string * delay, speed, gain, _DAMPING_SECONDS)
        for string, speed in enumerate(speeds)
    ]


def tile(recordings: Sequence[Take], seconds: float) -> Iterator[Plan]:
    """Consecutive excerpts of all the audio laid end to end. The last is filled from the start."""
    spans = spans_of(recordings)
    starts = np.cumsum([0.0] + [span.seconds + _TILED_GAP_SECONDS for span in spans]).tolist()
    total = starts.pop() - _TILED_GAP_SECONDS
    for excerpt in range(math.ceil(total / seconds)):
        origin = excerpt * seconds
        index = bisect.bisect_right(starts, origin) - 1
        plan: Plan = []
        at = starts[index] - origin
        while at < seconds:
            span = spans[index % len(spans)]
            skipped = max(0.0, -at)
            if skipped < span.seconds:
                plan.append(Placement(span.recording, span.start + skipped, span.seconds - skipped, at + skipped))
            at, index = at + span.seconds + _TILED_GAP_SECONDS, index + 1
        yield plan


def render(plan: Plan, samples: int, rate: int, speed: float = 1.0, degraded: bool = False) -> np.ndarray:
    """Mix a plan, played at `speed`. Each recording is scaled so that its loudest 400 ms has an RMS of one."""
    mix = np.zeros(samples, np.float32)
    for piece in plan:
        first = round(piece.at / speed * rate)
        whole = round(piece.seconds / speed * rate)
        count = min(whole, samples - first)
        source = piece.recording.degraded if degraded else piece.recording
        assert source is not None
        start, played_rate = round(piece.start * source.scan.rate), source.scan.rate * speed * piece.speed
        wanted = min(int(np.ceil(count * played_rate / rate)) + 1, source.scan.samples - start)
        if count <= 0 or wanted <= 0:
            continue
        audio = resample(read_crop(source.path, source.scan, start, wanted), played_rate, rate)[:count]
        audio = audio * np.float32(piece.gain / source.scan.level)
        # A cut inside the excerpt would click; one at its edge is only a crop.
        if first > 0:
            _fade(audio, round(_FADE_SECONDS * rate))
        if first + whole < samples:
            _fade(audio[::-1], round(piece.release * rate))
        mix[first : first + len(audio)] += audio
    return mix


def _fade(audio: np.ndarray, samples: int) -> None:
    head = audio[:samples]
    head *= np.sin(np.linspace(0, np.pi / 2, len(head), dtype=np.float32)) ** 2
