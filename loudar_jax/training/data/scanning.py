"""A pass over a recording, in blocks: its level, where it sounds, and a digest of its content."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile as sf
from scipy.ndimage import maximum_filter1d

from loudar_jax.audio.channels import mix_down, opposed
from loudar_jax.audio.formats import SEEKABLE
from loudar_jax.audio.level import HOP_SECONDS, loudest_window
from loudar_jax.audio.reading import probe, read_blocks
from loudar_jax.digests import sha256_of
from loudar_jax.files import atomic_file

_SILENT_RMS = 10 ** (-70 / 20)


class Scan(NamedTuple):
    digest: str
    rate: int
    samples: int
    level: float  # RMS of the loudest 400 ms
    spans: list[tuple[int, int]]  # (start, stop) in samples; none if the file is silent
    seekable: bool
    inverted: Sequence[int] = ()  # channels in opposite phase to the loudest, which would cancel it


def mono_blocks(
    path: Path, start: int = 0, samples: int | None = None, inverted: Sequence[int] = ()
) -> Iterator[np.ndarray]:
    for block in read_blocks(path, start, samples):
        yield mix_down(block, inverted)


def _hop_powers(blocks: Iterable[np.ndarray], hop: int) -> np.ndarray:
    powers, rest = [], np.zeros(0)
    for block in blocks:
        squares = np.concatenate([rest, np.square(block, dtype=float)])
        whole, rest = np.split(squares, [len(squares) // hop * hop])
        powers.append(whole.reshape(-1, hop).mean(axis=1))
    return np.concatenate([*powers, [rest.mean()] if len(rest) else []])


def _survey(path: Path, hop: int) -> tuple[np.ndarray, list[int]]:
    """The power of each hop in mono, and the channels turned over for it. Only such a file is read twice."""
    channels = probe(path).channels
    covariance = np.zeros((channels, channels))

    def watched() -> Iterator[np.ndarray]:
        for block in read_blocks(path):
            if channels > 1:
                centred = block - block.mean(axis=0, dtype=float)
                covariance[:] += centred.T @ centred
            yield mix_down(block, ())

    power = _hop_powers(watched(), hop)
    inverted = opposed(covariance)
    return _hop_powers(mono_blocks(path, inverted=inverted), hop) if inverted else power, inverted


def scan(path: Path, silence_db: float, longest_pause: float) -> Scan:
    """Find the spans within `silence_db` of the file's level. Pauses of up to `longest_pause` seconds stay in."""
    info = probe(path)
    hop = round(HOP_SECONDS * info.rate)
    power, inverted = _survey(path, hop)
    level = float(np.sqrt(loudest_window(power[: max(1, info.frames // hop)])))
    sounding = (power > level**2 * 10 ** (silence_db / 10)) & (level > _SILENT_RMS)
    spans = [(a * hop, min(b * hop, info.frames)) for a, b in runs(sounding, round(longest_pause / HOP_SECONDS / 2))]
    seekable = info.encoding.container in SEEKABLE
    return Scan(sha256_of(path)[:16], info.rate, info.frames, level, spans, seekable, inverted)


def runs(flags: np.ndarray, margin: int) -> list[tuple[int, int]]:
    """The (start, stop) of each run of true flags, once every run has grown by `margin` at both ends."""
    grown = maximum_filter1d(flags.astype(np.int8), 2 * margin + 1, mode="constant")
    edges = np.flatnonzero(np.diff(grown, prepend=0, append=0)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def seekable_path(path: Path, found: Scan, folder: Path) -> Path:
    """The file itself, or a mono copy in `folder` if its channels cancel, or a crop would decode it from the start."""
    if (found.seekable and not found.inverted) or not found.spans:
        return path
    # The same bytes have not always been read the same way, so the name says how this copy was.
    return folder / ("-".join(map(str, [found.digest, found.samples, *found.inverted])) + ".wav")


def make_seekable(path: Path, found: Scan, folder: Path) -> None:
    if not (copy := seekable_path(path, found, folder)).exists():
        with atomic_file(copy) as temporary, sf.SoundFile(temporary, "w", found.rate, 1, "FLOAT", format="RF64") as out:
            for block in mono_blocks(path, inverted=found.inverted):
                out.write(block)
