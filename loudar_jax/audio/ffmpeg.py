"""FFmpeg, through PyAV: opening a file safely, choosing its track, writing M4A, and tagging Ogg."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from loudar_jax.audio.formats import AudioInfo

# Playlists are left out: FFmpeg would follow them to other files and to the network.
_DEMUXERS = "mp3,mov,aac,matroska,ogg,flac,wav,w64,aiff,caf,asf,amr,wv,ape,tta,ac3,eac3,avi,mpegts,mpeg,flv,mxf,dv"
# A tag need not be UTF-8. From PyAV 19 on, this is the only behaviour and the argument is refused.
_TEXT: dict[str, Any] = {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_input(file: Any, demuxer: str | None = None) -> InputContainer:
    return av.open(file, "r", demuxer, container_options={"format_whitelist": _DEMUXERS}, **_TEXT)


def fraction(ratio: Any) -> Fraction:
    """A time base or a frame rate, or 0 if there is none. PyAV 19 has a type of its own for them."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio and ratio.denominator else Fraction(0)


def default_track(source: InputContainer) -> av.AudioStream | None:
    """The audio track that a player would choose."""
    tracks = [track for track in source.streams.audio if track.codec_context is not None]
    return max(tracks, key=lambda track: bool(track.disposition & Disposition.default), default=None)


def choose_track(source: InputContainer, number: int | None) -> av.AudioStream | None:
    """The sound track of this number, from 1, or else the default one."""
    if number is None:
        return default_track(source)
    return next((track for track in source.streams.audio[number - 1 : number] if track.codec_context), None)


def is_cover(stream: av.VideoStream) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def picture_track(source: InputContainer) -> av.VideoStream | None:
    return next((stream for stream in source.streams.video if not is_cover(stream)), None)


def retag_ogg(source: Path, target: Path, tags: Mapping[str, str], info: AudioInfo) -> None:
    with (
        source.open("rb") as file,
        open_input(file, "ogg") as old,
        av.open(str(target.absolute()), "w", format="ogg", options={"fflags": "+bitexact"}) as new,
    ):
        stream = new.add_stream_from_template(old.streams.audio[0])
        stream.metadata.update(tags)
        position = None
        for packet, following in pairwise(old.demux()):  # The last is an empty one.
            # FFmpeg misplaces a Vorbis stream of one page. Its first packet gives no samples, and its last is cut.
            if info.encoding.subtype == "VORBIS":
                position = -(packet.duration or 0) if position is None else position
                size = (packet.duration or 0) if following.size else info.frames - position
                packet.pts, packet.dts, packet.duration, position = position, position, size, position + size
            packet.stream = stream
            new.mux(packet)


def encode_m4a(path: Path, blocks: Iterable[np.ndarray], info: AudioInfo) -> None:
    """Write int32 blocks as ALAC, or float32 blocks as AAC."""
    rate, channels, subtype = info.rate, info.channels, info.encoding.subtype
    codec, stored = {"ALAC_16": ("alac", "s16p"), "ALAC_24": ("alac", "s32p"), "AAC": ("aac", "fltp")}[subtype]
    layout = f"{channels}c"
    # With the default time scale, the length would be rounded to a millisecond.
    with av.open(str(path.absolute()), "w", format="ipod", options={"movie_timescale": str(rate)}) as target:
        stream = target.add_stream(codec, rate=rate, layout=layout, format=stored)
        assert isinstance(stream, av.AudioStream)
        if codec == "aac":
            stream.codec_context.bit_rate = 128_000 * channels
        written = 0
        for block in blocks:
            given = "flt" if block.dtype == np.float32 else "s32"
            frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), format=given, layout=layout)
            frame.sample_rate, frame.pts = rate, written
            written += len(block)
            target.mux(stream.encode(frame))
        target.mux(stream.encode(None))
