"""Split a file into the parts that are decoded one after another, and notice where it was cut off."""

from collections.abc import Sequence
from pathlib import Path

from loudar_jax.audio.decoding import sndfile, tracks
from loudar_jax.audio.decoding.joins import Mp3, mp3_files, ogg_links
from loudar_jax.audio.decoding.parts import Part
from loudar_jax.audio.formats import AudioInfo, Encoding, changes_part_way, check_limits
from loudar_jax.audio.metadata import apple, id3, riff
from loudar_jax.audio.metadata.chunks import Order
from loudar_jax.audio.spans import Data, Span, mapped
from loudar_jax.errors import LoudarError

_STREAMED_SIZES = range(0x7F00_0000, 2**32)  # writers that cannot seek back state a size near 2 or 4 GiB
_UNKNOWN_SIZE = 2**62  # or in a field of 64 bits, a huge one
_PADDING = 8  # bytes. Some writers count it, and leave it out
_MP3_TRIMMED = 4 * 1152  # samples: the most that a header's count can exceed the audio by


def find_parts(path: Path, track: int | None) -> list[Part]:
    with mapped(path) as data:
        content = Span(id3.content_start(data), len(data))
        if data[content.start : content.start + 4] == b"OggS":
            return [
                (streams == 1 and _native(path, span, track)) or tracks.probe(path, span, track)
                for span, streams in ogg_links(data, content.start)
            ]
        if not (part := _native(path, content, track)):
            if tracks.probe_encoding(path, content, track).container == "MP3":
                return _mp3_parts(path, mp3_files(data, content.start))
            part = tracks.probe(path, content, track)
        truncated = part.info.truncated or is_cut_off(data, content.start)
        return [part._replace(info=part.info._replace(truncated=truncated))]


def find_encoding(path: Path, track: int | None) -> Encoding:
    """Read the encoding from the header, without decoding any audio."""
    with mapped(path) as data:
        content = Span(id3.content_start(data), len(data))
    part = _native(path, content, track)
    return part.info.encoding if part else tracks.probe_encoding(path, content, track)


def _native(path: Path, span: Span, track: int | None) -> Part | None:
    """The part as libsndfile reads it, which knows only a first track."""
    part = sndfile.probe(path, span) if track in (None, 1) else None
    if part:
        check_limits(path, *part.info[:3])
    return part


def _mp3_parts(path: Path, files: Sequence[Mp3]) -> list[Part]:
    parts = []
    for span, stated_samples, stated_bytes in files:
        try:
            part = tracks.probe(path, span, None, "mp3")
        except LoudarError:
            if stated_samples or len(files) == 1:
                raise
            continue  # junk ahead of the first header
        # If much follows the stated end, FFmpeg doubts the header, and leaves the padding in.
        if 0 < stated_bytes < span.size * 15 / 16 and part.info.frames <= stated_samples:
            part = tracks.probe(path, Span(span.start, span.start + stated_bytes), None, "mp3")
        parts.append(part._replace(info=part.info._replace(truncated=part.info.frames < stated_samples - _MP3_TRIMMED)))
    return parts


def describe(path: Path, parts: Sequence[Part]) -> AudioInfo:
    """Sum the parts into one recording's description. Raises if the rate or the channels change."""
    whole = parts[0].info
    for info in (part.info for part in parts[1:] if part.info.frames):
        if info[:2] != whole[:2]:
            raise changes_part_way(path, whole.frames, whole[:2], info[:2])
        notes = tuple(dict.fromkeys(whole.notes + info.notes))
        truncated = whole.truncated or info.truncated
        whole = whole._replace(frames=whole.frames + info.frames, truncated=truncated, notes=notes)
    return whole


def is_cut_off(data: Data, start: int) -> bool:
    magic, is_wide = data[start : start + 4], True
    if magic in (b"RIFF", b"RF64", b"BW64", b"riff"):
        layout, first, data_size = riff.structure(data, start)
        samples, is_wide = layout.stated(data, first, b"data", data_size), magic != b"RIFF"
    elif magic == b"FORM":
        samples, is_wide = apple.AIFF.stated(data, start + 12, b"SSND"), False
    elif magic == b"caff":
        samples = apple.CAF.stated(data, start + 8, b"data")
    elif magic in (b".snd", b"dns."):
        order: Order = "big" if magic == b".snd" else "little"
        offset, size = (int.from_bytes(data[at : at + 4], order) for at in (start + 4, start + 8))
        samples, is_wide = Span(start + offset, start + offset + size), False
    else:
        return False
    if samples is None or samples.size >= _UNKNOWN_SIZE or (samples.size in _STREAMED_SIZES and not is_wide):
        return False
    return samples.stop - len(data) >= _PADDING
