"""A recording's rate, channels and encoding: the limits on them, and the choice of them for an output."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile as sf

from loudar_jax.errors import LoudarError, UsageError

MIN_RATE, MAX_RATE = 4_000, 384_000
MAX_CHANNELS = 64
MAX_HOURS = 24

INTEGER_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
INTEGER_BITS |= {f"ALAC_{bits}": bits for bits in (16, 20, 24, 32)}
FLOATS = ("FLOAT", "DOUBLE")

# The first suffix of a container is its usual one.
_SUFFIXES = {
    "WAV": (".wav", ".wave", ".bwf"),
    "WAVEX": (".wav", ".wave", ".bwf"),
    "RF64": (".wav", ".wave", ".bwf", ".rf64"),
    "W64": (".w64",),
    "FLAC": (".flac",),
    "AIFF": (".aiff", ".aif", ".aifc"),
    "CAF": (".caf",),
    "AU": (".au", ".snd"),
    "M4A": (".m4a",),
}


class NoAudioError(LoudarError):
    """A video that is whole, but has no sound."""


class Encoding(NamedTuple):
    """A container and a sample format, by libsndfile's names, such as ("FLAC", "PCM_24")."""

    container: str
    subtype: str


class AudioInfo(NamedTuple):
    rate: int
    channels: int
    frames: int
    encoding: Encoding
    truncated: bool = False  # the header promises more audio than the file holds
    comment: str = ""  # of an output: a line to add to its comment tag
    notes: tuple[str, ...] = ()  # what the user should know of how it was read; each follows the file's name

    @property
    def seconds(self) -> float:
        return self.frames / self.rate

    def notes_on(self, name: object) -> list[str]:
        short = [f"is shorter than its header says. Took the {self.seconds:.1f} s it holds."] * self.truncated
        return [f"{name}: {note}" for note in (*short, *self.notes)]


def check_limits(name: object, rate: int, channels: int, frames: int) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise LoudarError(f"{name}: a rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz. Resample it.")
    if not 1 <= channels <= MAX_CHANNELS:
        raise LoudarError(f"{name}: has {channels} channels, and the limit is {MAX_CHANNELS}. Split it by channel.")
    if frames > MAX_HOURS * 3600 * rate:
        raise LoudarError(f"{name}: is longer than the limit of {MAX_HOURS} hours. Cut it into parts.")


def no_such_track(name: object, number: int, tracks: int) -> LoudarError:
    remedy = "Leave --track out." if tracks == 1 else f"Give --track 1 to {tracks}."
    return LoudarError(f"{name}: has no sound track {number}. {remedy}")


def changes_part_way(name: object, frames: int, before: tuple[int, int], after: tuple[int, int]) -> LoudarError:
    """The error for a file whose format changes. `before` and `after` are each (rate, channels)."""
    change = f"rate from {before[0]} to {after[0]} Hz"
    if before[0] == after[0]:
        change = f"channels from {before[1]} to {after[1]}"
    remedy = "Split it there, or export it as WAV or FLAC."
    return LoudarError(f"{name}: changes its {change} at {frames / before[0]:.2f} s. {remedy}")


def check_finite(name: object, block: np.ndarray, start: int, rate: int) -> None:
    finite = np.isfinite(block)
    if not finite.all():
        seconds = (start + np.argwhere(~finite)[0, 0]) / rate
        raise LoudarError(f"{name}: holds NaN or infinite samples, first at {seconds:.2f} s. Export it again.")


_DEFAULTS = {
    ".wav": Encoding("WAV", "FLOAT"),
    ".rf64": Encoding("RF64", "FLOAT"),
    ".w64": Encoding("W64", "FLOAT"),
    ".flac": Encoding("FLAC", "PCM_24"),
    ".aiff": Encoding("AIFF", "PCM_24"),
    ".aif": Encoding("AIFF", "PCM_24"),
    ".caf": Encoding("CAF", "FLOAT"),
    ".au": Encoding("AU", "FLOAT"),
    ".ogg": Encoding("OGG", "VORBIS"),
    ".opus": Encoding("OGG", "OPUS"),
    ".mp3": Encoding("MP3", "MPEG_LAYER_III"),
    ".m4a": Encoding("M4A", "AAC"),
}
_MPEG_RATES = (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_RATES = {
    "OPUS": (8_000, 12_000, 16_000, 24_000, 48_000),
    "MPEG_LAYER_III": _MPEG_RATES,
    "AAC": (*_MPEG_RATES, 64_000, 88_200, 96_000),
}
_MAX_VORBIS_RATE = 192_000
_MAX_CHANNELS = {"MP3": 2, "FLAC": 8, "M4A": 8, "OGG": 8}
_RIFF_BYTES = 2**32 - 2**16
WRITTEN_SUFFIXES = tuple(_DEFAULTS)
SEEKABLE = _SUFFIXES.keys() - {"M4A"}  # containers whose header gives the length, and that can seek to a sample


def is_lossless(encoding: Encoding) -> bool:
    return encoding.subtype in INTEGER_BITS or encoding.subtype in FLOATS


def output_suffix(path: Path, encoding: Encoding) -> str:
    """The suffix for a processed copy of `path`: its own where that is true to a lossless content."""
    suffixes = _SUFFIXES.get(encoding.container, (".wav",)) if is_lossless(encoding) else (".wav",)
    return path.suffix if path.suffix.lower() in suffixes else suffixes[0]


def choose_encoding(path: Path, source: Encoding | None = None) -> Encoding:
    """The encoding that the suffix of `path` names, keeping as much of a lossless `source` as it can hold."""
    suffix = path.suffix.lower()
    if source and is_lossless(source) and suffix in _SUFFIXES.get(source.container, ()):
        return source
    if suffix not in _DEFAULTS:
        raise UsageError(f"{path}: the extension names no format that can be written. Use {', '.join(_DEFAULTS)}.")
    default = _DEFAULTS[suffix]
    if source and is_lossless(source) and is_lossless(default) and sf.check_format(default.container, source.subtype):
        return Encoding(default.container, source.subtype)
    return default


def fit_encoding(path: Path, encoding: Encoding, rate: int, channels: int, frames: int, extra: int = 0) -> Encoding:
    """Check that `encoding` can hold such a recording, and `extra` bytes of tags. A WAV past 4 GiB becomes RF64."""
    container, subtype = encoding
    if rate not in _RATES.get(subtype, (rate,)) or (subtype == "VORBIS" and rate > _MAX_VORBIS_RATE):
        raise LoudarError(f"{path}: this format cannot hold a rate of {rate} Hz. Write .wav or .flac.")
    if channels > _MAX_CHANNELS.get(container, channels):
        raise LoudarError(f"{path}: this format cannot hold {channels} channels. Write .wav.")
    bits = INTEGER_BITS.get(subtype, 64 if subtype == "DOUBLE" else 32)
    if frames * channels * bits // 8 + extra > _RIFF_BYTES:
        if container == "AIFF":
            raise LoudarError(f"{path}: AIFF cannot hold more than 4 GiB. Write .wav or .flac.")
        if container in ("WAV", "WAVEX"):
            return Encoding("RF64", subtype)
    return encoding
