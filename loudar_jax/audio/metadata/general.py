"""Read the metadata of any file, as far as FFmpeg understands it."""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer

from loudar_jax.audio.ffmpeg import choose_track, fraction, is_cover, open_input, picture_track
from loudar_jax.audio.metadata.model import Cue, Metadata, gather, text_of

# These describe the encoding or the container, and would be false of the output.
_TECHNICAL = re.compile(
    r"encoder|encoder_options|duration|tlen|itunsmpb|encoding params|major_brand|minor_version|compatible_brands"
    r"|handler_name|vendor_id|id3v2_priv\..*|_statistics_.*|(bps|number_of_\w+|duration)(-\w+)?"
    r"|isvbr|wmfsdk.*|deviceconformancetemplate|peakvalue|averagelevel"
    r"|software|\w+_umid|\w+_ul|(generation_|product_)?uid|product_version\w*|application_platform|toolkit_\w+"
)
_LANGUAGE = re.compile(r"(?<=^comment)-[a-z]{3}$|(?<=^lyrics)-[a-z]{3}$")
_TIMECODE = re.compile(r"(\d\d):(\d\d):(\d\d)([:;.])(\d{2,3})", re.ASCII)
# In the order of a channel mask's bits.
_SPEAKERS = ("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR", "TC", "TFL", "TFC", "TFR")


def read(file: Any, rate: int, demuxer: str | None = None, number: int | None = None) -> Metadata:
    try:
        with open_input(file, demuxer) as source:
            track = choose_track(source, number)
            # A muxer tags every track with a language, which mostly is none.
            stated = {name: value for name, value in (track.metadata if track else {}).items() if value != "und"}
            pairs = ((_text(name).lower(), _text(value)) for name, value in {**stated, **source.metadata}.items())
            tags = gather((_LANGUAGE.sub("", name), value) for name, value in pairs if not _TECHNICAL.fullmatch(name))
            tags = {**_time_reference(source, rate), **tags}
            return Metadata(tags, tuple(_cues(source, rate)), tuple(_covers(source)), _mask(track))
    except (av.FFmpegError, OSError, UnicodeError):
        return Metadata()


def _text(escaped: str) -> str:
    return text_of(escaped.encode(errors="surrogateescape"))


def _cues(source: InputContainer, rate: int) -> Iterator[Cue]:
    for chapter in source.chapters():
        position = round(chapter["start"] * fraction(chapter["time_base"]) * rate)
        yield Cue(max(0, position), _text(chapter["metadata"].get("title", "")))


def _covers(source: InputContainer) -> Iterator[bytes]:
    covers = [stream for stream in source.streams.video if is_cover(stream)]
    # They come first, so this reads no further.
    for _, packet in zip(covers, source.demux(covers) if covers else (), strict=False):
        if packet.size:
            yield bytes(packet)


def _mask(track: av.AudioStream | None) -> int | None:
    names = [channel.name for channel in track.codec_context.layout.channels] if track else []
    if len(names) <= 2 or names != [name for name in _SPEAKERS if name in names]:
        return None
    return sum(1 << _SPEAKERS.index(name) for name in names)


def _time_reference(source: InputContainer, rate: int) -> dict[str, str]:
    picture = picture_track(source)
    stated = [holder.get("timecode") for holder in (source.metadata, *(each.metadata for each in source.streams))]
    frame_rate = picture and (fraction(picture.base_rate) or fraction(picture.average_rate))
    seconds = timecode_seconds(next(filter(None, stated), ""), frame_rate) if frame_rate else None
    return {} if seconds is None else {"time_reference": str(round(seconds * rate))}


def timecode_seconds(timecode: str, frame_rate: Fraction) -> Fraction | None:
    """Convert SMPTE timecode, which counts frames. A semicolon marks the drop-frame form."""
    if not (found := _TIMECODE.fullmatch(timecode)):
        return None
    minutes, nominal = 60 * int(found[1]) + int(found[2]), round(frame_rate)
    dropped = 0 if found[4] == ":" else nominal // 15 * (minutes - minutes // 10)
    return ((60 * minutes + int(found[3])) * nominal + int(found[5]) - dropped) / frame_rate
