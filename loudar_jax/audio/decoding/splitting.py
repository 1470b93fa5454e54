"""Split a file into the parts that are decoded one after another."""

from collections.abc import Sequence
from pathlib import Path

from loudar_jax.audio.decoding import sndfile, tracks
from loudar_jax.audio.decoding.cut_off import is_cut_off
from loudar_jax.audio.decoding.mpeg import find_streams
from loudar_jax.audio.decoding.part import Part
from loudar_jax.audio.info import AudioInfo, Encoding, changes_part_way
from loudar_jax.audio.metadata import id3
from loudar_jax.audio.ogg import find_links
from loudar_jax.audio.spans import Data, Span, mapped


def find_parts(path: Path) -> list[Part]:
    with mapped(path) as data:
        content = Span(id3.content_start(data), len(data))
        if data[content.start : content.start + 4] == b"OggS" and (links := find_links(data, content.start)):
            return [
                (streams == 1 and sndfile.probe(path, span)) or tracks.probe(path, [span]) for span, streams in links
            ]
        if not (part := sndfile.probe(path, content)):
            is_mpeg = tracks.probe_encoding(path, content).container == "MP3"
            if is_mpeg and (parts := _mpeg_parts(path, data, content.start)):
                return parts
            part = tracks.probe(path, [content])
        truncated = part.info.truncated or is_cut_off(data, content.start)
        return [part._replace(info=part.info._replace(truncated=truncated))]


def find_encoding(path: Path) -> Encoding:
    """Read the encoding from the header, without decoding any audio."""
    with mapped(path) as data:
        content = Span(id3.content_start(data), len(data))
    part = sndfile.probe(path, content)
    return part.info.encoding if part else tracks.probe_encoding(path, content)


def _mpeg_parts(path: Path, data: Data, start: int) -> list[Part]:
    parts, comment = [], id3.read(data[: id3.tag_size(data, 0)], 0).comment
    for stream in find_streams(data, start):
        part = tracks.probe(path, stream.spans, "mp3")
        damage = ("is damaged part way. That was left out, so what follows may come early.",) * stream.interrupted
        # Some encoders count the header's own frame.
        info = part.info._replace(truncated=stream.found < stream.stated - 1, comment=comment, notes=damage)
        parts.append(part._replace(info=info))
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
