"""A stretch of a recording that one decoder reads from start to end. Most files have just one."""

from typing import NamedTuple

from loudar_jax.audio.decoding.timeline import Edit
from loudar_jax.audio.info import AudioInfo
from loudar_jax.audio.spans import Span


class Part(NamedTuple):
    spans: tuple[Span, ...]
    info: AudioInfo
    demuxer: str | None = None  # FFmpeg's; none where libsndfile reads it
    edits: tuple[Edit, ...] = ()
