"""Test clips of one length from a dataset, balanced over its performers."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.finding import find_audio
from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.samples import fit_length, mix_down, resample

RATE = 48_000
_BLOCK = RATE // 10
_SILENT_POWER, _ACTIVE_RANGE, _ACTIVE_SHARE = 1e-7, 1e-3, 0.5


class Stretch(NamedTuple):
    """A stretch of a file, in samples at `RATE`."""

    path: Path
    start: int
    length: int


class Excerpt(NamedTuple):
    performer: str
    pieces: tuple[Stretch, ...]


def draw_excerpts(
    folder: Path,
    seconds: float,
    seed: int = 0,
    exclude: Sequence[str] = (),
    notify: Callable[[str], None] = lambda message: None,
) -> Iterator[Excerpt]:
    """Excerpts that do not overlap and are not mostly silent, from each performer in turn until none is left.

    Each subfolder, and each file directly in `folder`, is one performer. A performer's files are joined in
    order, since datasets such as OpenSinger come cut into phrases.
    """
    performers = defaultdict(list)
    for path in sorted(find_audio(folder), key=_natural_order):
        relative = path.relative_to(folder)
        if not any(fnmatch(relative.as_posix(), pattern) for pattern in exclude):
            performers[relative.with_suffix("").parts[0]].append(path)
    rng = np.random.default_rng(seed)
    decks = []
    for performer, paths in performers.items():
        excerpts = [Excerpt(performer, pieces) for pieces in cut(_whole_files(paths), round(seconds * RATE))]
        if not excerpts:
            notify(f"{folder / performer}: has under {seconds:g} s of audio, and is passed over.")
        decks.append(filter(_is_active, [excerpts[index] for index in rng.permutation(len(excerpts))]))
    turns = itertools.zip_longest(*(decks[index] for index in rng.permutation(len(decks))))
    return (excerpt for turn in turns for excerpt in turn if excerpt)


def cut(files: Sequence[Stretch], length: int) -> Iterator[tuple[Stretch, ...]]:
    """Join the files end to end, and cut the whole into runs of `length` samples. The remainder is dropped."""
    run, missing = [], length
    for path, start, left in files:
        while left:
            taken = min(left, missing)
            run.append(Stretch(path, start, taken))
            start, left, missing = start + taken, left - taken, missing - taken
            if not missing:
                yield tuple(run)
                run, missing = [], length


def read_pieces(pieces: Sequence[Stretch]) -> np.ndarray:
    """Read and join the pieces, as mono at `RATE`."""
    parts = []
    for path, start, length in pieces:
        ratio = probe(path).rate / RATE
        audio, rate = read_audio(path, round(start * ratio), round(length * ratio))
        parts.append(fit_length(resample(mix_down(audio), rate, RATE), length))
    return np.concatenate(parts)


def _whole_files(paths: Sequence[Path]) -> list[Stretch]:
    return [
        Stretch(path, 0, info.frames * RATE // info.rate) for path, info in zip(paths, map(probe, paths), strict=True)
    ]


def _is_active(excerpt: Excerpt) -> bool:
    mono = read_pieces(excerpt.pieces)
    power = np.square(fit_length(mono, max(1, len(mono) // _BLOCK) * _BLOCK)).reshape(-1, _BLOCK).mean(axis=1)
    return bool(np.mean(power > max(power.max() * _ACTIVE_RANGE, _SILENT_POWER)) >= _ACTIVE_SHARE)


def _natural_order(path: Path) -> list[str]:
    """A sort key that compares numbers by value, so that phrase 2 comes before phrase 10."""
    return [re.sub(r"\d+", lambda number: number[0].zfill(12), part) for part in path.parts]
