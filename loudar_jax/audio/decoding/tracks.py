"""Decode with FFmpeg what libsndfile cannot read (M4A, WMA, video) or measures wrongly (MP3)."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer

from loudar_jax.audio.decoding.parts import TOLERANCE_SECONDS, Edit, Part, apply_edits, edited_length, find_edits
from loudar_jax.audio.ffmpeg import choose_track, fraction, open_input, picture_track
from loudar_jax.audio.formats import AudioInfo, Encoding, NoAudioError, changes_part_way, check_limits, no_such_track
from loudar_jax.audio.spans import Excerpt, Span
from loudar_jax.errors import LoudarError

_LOSSLESS = {"flac": "FLAC", "wavpack": "WAV", "ape": "WAV", "tta": "WAV", "pcm": "WAV"}
_TIMED = ("mov", "matroska")  # Without a picture, other containers' time stamps say nothing that the samples do not.
_BROADCAST = ("mpegts", "mpeg")
_BROADCAST_GAP_SECONDS = 10  # Their clocks may jump anywhere at a splice.
_BARE = ("mp3", "aac", "ac3", "eac3", *_BROADCAST)  # streams with no table to say where they start and end
_PRIMED = ("AAC", "MP2", "MP3", "AC3", "EAC3", "WMA")  # codecs whose delay a container may leave in
_LONGEST_PRIMING, _LONGEST_PADDING = 2400, 2048  # samples
_FFMPEG_WMA = (b"\0\0\1\0", b"\0\0\0\0\1\0\0\0\0\0")  # the only settings that FFmpeg's encoder writes


@contextmanager
def _opened(
    path: Path, span: Span, number: int | None, demuxer: str | None
) -> Iterator[tuple[InputContainer, av.AudioStream]]:
    try:
        with Excerpt(path, span) as file, open_input(file, demuxer) as source:
            if number and 0 < len(source.streams.audio) < number:
                raise no_such_track(path, number, len(source.streams.audio))
            track = choose_track(source, number)
            if track is None:
                kind = NoAudioError if source.streams.video and not source.streams.audio else LoudarError
                raise kind(f"{path}: has no sound track that can be decoded. Export it as WAV or FLAC.")
            rate, channels = track.codec_context.rate, track.codec_context.channels
            if rate and channels and _demuxer(source) not in _BROADCAST:
                check_limits(path, rate, channels, _stated_samples(track, rate))
            yield source, track
    except (av.FFmpegError, OSError) as error:
        raise LoudarError(f"{path}: is not audio, or is damaged. Export it again as WAV or FLAC.") from error


def _demuxer(source: InputContainer) -> str:
    return source.format.name.partition(",")[0]


def _stated_samples(timed: av.AudioStream | av.Packet, rate: int) -> int:
    return round((timed.duration or 0) * fraction(timed.time_base) * rate)


def _frames(source: InputContainer, track: av.AudioStream) -> Iterator[tuple[av.AudioFrame, bool]]:
    """Yield each frame, and whether it is silence in the place of a packet that the decoder skipped."""
    codec, priming = track.codec_context, 0
    # The decoder drops the two frames that Microsoft's encoder puts first. FFmpeg's own puts only one there.
    if codec.name.startswith("wmav") and codec.extradata in _FFMPEG_WMA:
        codec.options, priming = {"flags2": "+skip_manual"}, 1
    # At either end of a bare stream, what cannot be decoded is a tag or half a packet, and takes no time.
    keeps_ends = _demuxer(source) not in _BARE
    skipped: list[tuple[int | None, int]] = []
    last, packets = None, source.demux(track)
    for packet in _without_ac3_tags(packets) if _demuxer(source) == "ac3" else packets:
        try:
            frames = track.decode(packet)
        except av.FFmpegError:
            if keeps_ends or last:
                skipped.append((packet.pts, _stated_samples(packet, codec.rate)))
            continue
        for last in frames[priming:]:
            if keeps_ends or packet.size:
                yield from _silences(skipped, like=last)
                skipped.clear()
            yield last, False
        priming -= len(frames[:priming])
    if skipped and not last:
        raise OSError("no packet of the track could be decoded")
    if last and keeps_ends:
        yield from _silences(skipped, like=last)


def _silences(skipped: list[tuple[int | None, int]], like: av.AudioFrame) -> Iterator[tuple[av.AudioFrame, bool]]:
    for pts, samples in skipped:
        frame = av.AudioFrame(like.format, like.layout, samples or like.samples)
        frame.pts, frame.sample_rate = pts, like.sample_rate
        for plane in frame.planes:
            plane.update(bytes(plane.buffer_size))
        yield frame, True


def _without_ac3_tags(packets: Iterator[av.Packet]) -> Iterator[av.Packet]:
    """Cut off a tag that FFmpeg's parser joined to a frame. True frames differ in size by two bytes at most."""
    before = b"\0" * 5
    for packet in packets:
        content = bytes(packet) if packet.size else b""
        if len(content) > len(before) + 2 and content[:2] == before[:2] and content[4] >> 1 == before[4] >> 1:
            packet = av.Packet(content[: len(before) + 2])
        elif len(content) >= 5:
            before = content
        yield packet


def _encoding(source: InputContainer, track: av.AudioStream) -> Encoding:
    codec = track.codec_context
    if codec.format is None:
        raise OSError("no packet of the track could be decoded")
    bits = 16 if codec.format.bits <= 16 else 24
    if codec.name == "alac":
        return Encoding("M4A", f"ALAC_{bits}")
    if container := _LOSSLESS.get(codec.name.partition("_")[0]):
        return Encoding(container, "FLOAT" if codec.format.name.startswith(("flt", "dbl")) else f"PCM_{bits}")
    return Encoding(_demuxer(source).upper(), codec.name.upper())


def probe_encoding(path: Path, span: Span, number: int | None) -> Encoding:
    with _opened(path, span, number, None) as (source, track):
        return _encoding(source, track)


def probe(path: Path, span: Span, number: int | None, demuxer: str | None = None) -> Part:
    """Measure a part by decoding all of it, since these formats' headers only estimate the length."""
    with _opened(path, span, number, demuxer) as (source, track):
        rate, channels, unit = track.codec_context.rate, track.codec_context.channels, fraction(track.time_base)
        times, sizes, decoded, skipped = [], [], 0, 0
        for frame, is_skipped in _frames(source, track):
            now = frame.sample_rate, frame.layout.nb_channels
            if decoded and now != (rate, channels):
                raise changes_part_way(path, decoded, (rate, channels), now)
            (rate, channels), decoded = now, decoded + frame.samples
            check_limits(path, rate, channels, decoded)
            times.append(math.nan if frame.pts is None else frame.pts * float(unit))
            sizes.append(frame.samples)
            skipped += frame.samples * is_skipped
        encoding = _encoding(source, track)
        lead, gaps = _lead(source, times, rate), _gaps(source, times, sizes, rate)
        frames = edited_length(decoded, gaps)
        # AAC pads its last packet, and only the container knows by how much.
        stated = _stated_samples(track, rate)
        if _demuxer(source) == "mov" and 0 < frames - stated < _LONGEST_PADDING:
            frames = stated
        is_priming = lead >= -_LONGEST_PRIMING and encoding.subtype.startswith(_PRIMED)
        shift = lead if lead > 0 or is_priming else 0
        others = () if number else _track_notes(source, track)
        notes = (*others, *_timing_notes(0 if shift < 0 else lead, gaps, skipped, rate))
        info = AudioInfo(rate, channels, max(0, frames + shift), encoding, notes=notes)
        return Part(span, info, _demuxer(source), (Edit(0, shift), *gaps), number)


def _lead(source: InputContainer, times: list[float], rate: int) -> int:
    """Samples from the first picture to the first sound. Slightly negative where an encoder's priming comes first."""
    picture = picture_track(source)
    if picture is None or picture.start_time is None or not picture.time_base or not times or math.isnan(times[0]):
        return 0
    return round((times[0] - picture.start_time * fraction(picture.time_base)) * rate)


def _gaps(source: InputContainer, times: list[float], sizes: list[int], rate: int) -> list[Edit]:
    if not times or not (picture_track(source) or _demuxer(source) in (*_TIMED, *_BROADCAST)):
        return []
    return find_edits(times, sizes, rate, _BROADCAST_GAP_SECONDS if _demuxer(source) in _BROADCAST else math.inf)


def _track_notes(source: InputContainer, track: av.AudioStream) -> Iterator[str]:
    indices = [each.index for each in source.streams.audio]
    if len(indices) > 1:
        chosen = indices.index(track.index) + 1
        yield f"has {len(indices)} sound tracks. Took track {chosen}. Add --track N for another."


def _timing_notes(lead: int, gaps: list[Edit], skipped: int, rate: int) -> Iterator[str]:
    if skipped:
        yield f"{skipped / rate:.3f} s of it holds no sound that can be decoded, and became silence."
    if lead < -TOLERANCE_SECONDS * rate:
        yield f"its sound starts {-lead / rate:.3f} s before its picture. That part is kept, so place it that early."
    elif lead > TOLERANCE_SECONDS * rate:
        yield f"its sound starts {lead / rate:.3f} s after its picture. Silence keeps the output in sync."
    if filled := sum(edit.samples for edit in gaps if edit.samples > 0):
        yield f"filled {filled / rate:.3f} s of gaps in its sound with silence, to keep it in time."
    if dropped := sum(-edit.samples for edit in gaps if edit.samples < 0):
        yield f"left out {dropped / rate:.3f} s where its sound overlaps itself, to keep it in time."


def decode(path: Path, part: Part) -> Iterator[np.ndarray]:
    """Float32 (samples, channels) pieces, from the start of the part."""
    with _opened(path, part.span, part.track, part.demuxer) as (source, track):
        to_float = av.AudioResampler(format="flt")
        converted = (each for frame, _ in _frames(source, track) for each in to_float.resample(frame))
        yield from apply_edits((each.to_ndarray().reshape(-1, part.info.channels) for each in converted), part.edits)
