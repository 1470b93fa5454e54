"""The form in which results are handed over: their names, format, rate and channels, and the removed part."""

import numbers
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path, PurePath

import numpy as np
import soundfile as sf

from loudar_jax.audio.blocks import in_even_blocks
from loudar_jax.audio.formats import MAX_RATE, MIN_RATE, WRITTEN_SUFFIXES, AudioInfo, choose_encoding, is_lossless
from loudar_jax.audio.metadata.model import Metadata
from loudar_jax.audio.reading import read_blocks
from loudar_jax.audio.samples import mirrored, mix_down, resample_blocks
from loudar_jax.audio.writing import write_stream
from loudar_jax.errors import UsageError
from loudar_jax.storage.locations import Location

_FIELD = re.compile(r"\{(stem|folder)\}")


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """The output options. None keeps what the input has."""

    format: str | None = None
    rate: int | None = None
    mono: bool = False
    name: str | None = None  # a template for each output's name
    removed: bool = False

    def __post_init__(self) -> None:
        if self.format is not None and _as_suffix(self.format) not in WRITTEN_SUFFIXES:
            formats = ", ".join(suffix[1:] for suffix in WRITTEN_SUFFIXES)
            raise UsageError(f"format: expected one of {formats}, got {self.format!r}.")
        if self.rate is not None and not (
            isinstance(self.rate, numbers.Integral) and MIN_RATE <= self.rate <= MAX_RATE
        ):
            raise UsageError(f"rate: expected whole hertz from {MIN_RATE} to {MAX_RATE}, got {self.rate!r}.")
        if self.name is not None:
            if not isinstance(self.name, str) or re.search(r"^\.|^\s*$|[{}/\\\0]", _FIELD.sub("x", self.name)):
                remedy = "It may hold {stem} and {folder}, as in {stem}_dry, but no slash and no leading dot."
                raise UsageError(f"name: {self.name!r} is no template for a file's name. {remedy}")
            if self.format and self._suffix_in_name not in ("", _as_suffix(self.format)):
                raise UsageError(f"name: {self.name} ends in another format than {self.format}. Give one of them.")

    @property
    def _suffix_in_name(self) -> str:
        suffix = PurePath(self.name or "").suffix.lower()
        return suffix if suffix in WRITTEN_SUFFIXES else ""

    @property
    def suffix(self) -> str:
        """The extension of the format that was asked for, or ""."""
        return _as_suffix(self.format) if self.format else self._suffix_in_name

    def stem(self, source: Location, mark: str = "") -> str:
        if self.name is None:
            return source.stem + mark
        fields = {"stem": source.stem, "folder": source.absolute().parent.resolve().name}
        return _FIELD.sub(lambda field: fields[field[1]], self.name[: len(self.name) - len(self._suffix_in_name)])

    def check_file(self, output: Location) -> None:
        """Check that the options agree with an output file that the caller has named in full."""
        if self.name is not None:
            raise UsageError(f"name: {output} is a whole name already. Give -o a folder, or leave the template out.")
        if self.format and choose_encoding(Path(output.name)) != choose_encoding(Path(f"a{self.suffix}")):
            raise UsageError(f"format: {output} names another one than {self.format}. Give one of them.")

    @property
    def conversions(self) -> list[str]:
        """The changes of rate and channels as text, for the stamp."""
        return [f"{self.rate} Hz"] * bool(self.rate) + ["mono"] * bool(self.mono)

    def info(self, source: AudioInfo) -> AudioInfo:
        rate = int(self.rate or source.rate)
        frames = max(1, round(source.frames * rate / source.rate))
        return source._replace(rate=rate, channels=1 if self.mono else source.channels, frames=frames)

    def metadata(self, metadata: Metadata, source: AudioInfo) -> Metadata:
        rate, channels = self.info(source)[:2]
        if (rate, channels) == source[:2]:
            return metadata
        return metadata.converted(rate / source.rate, channels < source.channels)

    def blocks(self, blocks: Iterable[np.ndarray], source: AudioInfo, loudest: np.ndarray) -> Iterable[np.ndarray]:
        """Mix down and resample as asked. The take's `loudest` moment tells which channels would cancel in mono."""
        wanted = self.info(source)
        if wanted.channels < source.channels:
            inverted = mirrored(loudest)
            blocks = (mix_down(block, inverted)[:, None] for block in blocks)
        if wanted.rate == source.rate:
            return blocks
        # The resampler may round the length the other way.
        resampled = resample_blocks(blocks, source.rate, wanted.rate, wanted.channels)
        return in_even_blocks(chain(resampled, [np.zeros((2, wanted.channels), np.float32)]), wanted.frames)


def _as_suffix(format: object) -> str:
    return "." + str(format).lower().removeprefix(".")


def removed_path(output: Location) -> Location:
    """take.removed.wav for take.wav. A lossy format could not hold it sample for sample."""
    is_exact = output.suffix.lower() not in WRITTEN_SUFFIXES or is_lossless(choose_encoding(Path(output.name)))
    return output.with_name(f"{output.stem}.removed{output.suffix if is_exact else '.wav'}")


def write_removed(
    path: Path,
    whole: Callable[[], Iterable[np.ndarray]],
    output: Path,
    info: AudioInfo,
    metadata: Metadata,
    overwrite: bool,
) -> float:
    """Write the input (`whole`) minus the output as it was written, so that the two add up. Returns the gain."""

    def blocks() -> Iterator[np.ndarray]:
        streams = (in_even_blocks(each, info.frames) for each in (whole(), read_blocks(output)))
        return (before - after for before, after in zip(*streams, strict=True))

    encoding = choose_encoding(path, info.encoding)
    if sf.check_format(encoding.container, "FLOAT") and any(np.abs(block).max() >= 1 for block in blocks()):
        encoding = encoding._replace(subtype="FLOAT")
    return write_stream(path, blocks(), info._replace(encoding=encoding), metadata, overwrite)
