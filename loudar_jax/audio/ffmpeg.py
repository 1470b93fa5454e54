"""Through PyAV: the formats that libsndfile cannot handle (M4A, WebM) or measures wrongly (MP3 with no header)."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import av
import numpy as np

from loudar_jax.audio.info import AudioInfo, Encoding, check_limits
from loudar_jax.errors import LoudarError

# Playlists are left out: FFmpeg would follow them to other files and to the network.
_DEMUXERS = "mp3,mov,aac,matroska,ogg,flac,wav,w64,aiff,caf,asf,amr,wv,ape,ac3,eac3"
_LOSSLESS = {"flac": "FLAC", "wavpack": "WAV", "ape": "WAV", "pcm": "WAV"}


@contextmanager
def _audio_stream(path: Path) -> Iterator[av.AudioStream]:
    try:
        with (
            path.open("rb") as file,
            av.open(file, "r", container_options={"format_whitelist": _DEMUXERS}, metadata_errors="ignore") as source,
        ):
            if not source.streams.audio or source.streams.audio[0].codec_context is None:
                raise LoudarError(f"{path}: has no audio track that can be decoded. Export it as WAV or FLAC.")
            yield source.streams.audio[0]
    except (av.FFmpegError, OSError) as error:
        raise LoudarError(f"{path}: is not audio, or is damaged. Export it again as WAV or FLAC.") from error


def _frames(stream: av.AudioStream) -> Iterator[av.AudioFrame]:
    assert isinstance(stream.container, av.container.InputContainer)
    return stream.container.decode(stream)


def _encoding(stream: av.AudioStream) -> Encoding:
    codec = stream.codec_context
    bits = 16 if codec.format.bits <= 16 else 24
    if codec.name == "alac":
        return Encoding("M4A", f"ALAC_{bits}")
    if container := _LOSSLESS.get(codec.name.partition("_")[0]):
        return Encoding(container, "FLOAT" if codec.format.name.startswith(("flt", "dbl")) else f"PCM_{bits}")
    return Encoding(stream.container.format.name.partition(",")[0].upper(), codec.name.upper())


def probe(path: Path) -> AudioInfo:
    """Decodes the whole file, since these formats' headers only estimate the length."""
    with _audio_stream(path) as stream:
        rate, channels, frames = stream.rate, stream.channels, 0
        stated = round((stream.duration or 0) * (stream.time_base or 0) * rate)
        if rate and channels:
            check_limits(path, rate, channels, stated)
        for frame in _frames(stream):
            if frames and (frame.sample_rate, frame.layout.nb_channels) != (rate, channels):
                raise LoudarError(f"{path}: changes its rate or channels part way. Export it as WAV or FLAC.")
            rate, channels, frames = frame.sample_rate, frame.layout.nb_channels, frames + frame.samples
            check_limits(path, rate, channels, frames)
        # AAC pads its last packet, and only the container knows by how much.
        if "m4a" in stream.container.format.name and 0 < frames - stated < 2048:
            frames = stated
        return AudioInfo(rate, channels, frames, _encoding(stream), comment=_comment(stream))


def _comment(stream: av.AudioStream) -> str:
    return stream.container.metadata.get("comment", "")


def probe_encoding(path: Path) -> Encoding:
    with _audio_stream(path) as stream:
        return _encoding(stream)


def decode(path: Path) -> Iterator[np.ndarray]:
    """Float32 (samples, channels) pieces, from the start of the file."""
    with _audio_stream(path) as stream:
        to_float = av.AudioResampler(format="flt")
        for frame in _frames(stream):
            for converted in to_float.resample(frame):
                yield converted.to_ndarray().reshape(-1, converted.layout.nb_channels)


def encode_m4a(path: Path, blocks: Iterable[np.ndarray], info: AudioInfo) -> None:
    """Write int32 blocks as ALAC, or float32 blocks as AAC."""
    rate, channels, subtype = info.rate, info.channels, info.encoding.subtype
    codec, stored = {"ALAC_16": ("alac", "s16p"), "ALAC_24": ("alac", "s32p"), "AAC": ("aac", "fltp")}[subtype]
    layout = f"{channels}c"
    # With the default time scale, the length would be rounded to a millisecond.
    with av.open(str(path.absolute()), "w", format="ipod", options={"movie_timescale": str(rate)}) as target:
        if info.comment:
            target.metadata["comment"] = info.comment
        stream = target.add_stream(codec, rate=rate, layout=layout, format=stored)
        assert isinstance(stream, av.AudioStream)
        if codec == "aac":
            stream.bit_rate = 128_000 * channels
        written = 0
        for block in blocks:
            given = "flt" if block.dtype == np.float32 else "s32"
            frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), format=given, layout=layout)
            frame.sample_rate, frame.pts = rate, written
            written += len(block)
            target.mux(stream.encode(frame))
        target.mux(stream.encode(None))
