"""Choose the encoding of an output from its name and its source."""

from pathlib import Path

import soundfile as sf

from loudar_jax.audio.info import Encoding
from loudar_jax.errors import LoudarError, UsageError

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
