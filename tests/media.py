"""Small audio and video files, made on the spot."""

import struct
from fractions import Fraction

import av
import numpy as np
from av.stream import Disposition
from scipy.signal import butter, correlate, sosfilt

RATE = 48_000


def noise(seconds=1.0, rate=RATE, seed=0):
    """Low enough for every codec to keep its waveform, and with just one best alignment."""
    white = np.random.default_rng(seed).standard_normal(round(seconds * rate))
    audio = sosfilt(butter(4, 2_500, fs=rate, output="sos"), white)
    return (0.1 * audio / audio.std()).astype(np.float32)


def position(part, whole):
    """The sample of `whole` at which `part` starts."""
    return int(correlate(whole.ravel(), part).argmax()) - len(part) + 1


def mux(path, codec, *tracks, rate=RATE, picture_at=None, default=0, tags=None):
    """A track is a list of (start in seconds, audio). With `picture_at`, a video starts at that second."""
    with av.open(str(path), "w") as target:
        target.metadata.update(tags or {})
        if picture_at is not None:
            names = {".wmv": "wmv2", ".ts": "mpeg2video", ".mpg": "mpeg2video", ".flv": "flv"}
            video = target.add_stream(names.get(path.suffix, "mpeg4"), rate=25, width=32, height=32)
        streams = [target.add_stream(codec, rate=rate, layout="mono") for _ in tracks]
        for number, stream in enumerate(streams):
            stream.codec_context.bit_rate = 64_000
            stream.disposition = Disposition.default.value * (number == default)
        packets = []
        if picture_at is not None:
            for number in range(25):
                frame = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8), format="rgb24")
                frame.pts, frame.time_base = round(25 * picture_at) + number, Fraction(1, 25)
                packets += video.encode(frame)
            packets += video.encode(None)
        for stream, track in zip(streams, tracks, strict=True):
            packets += _encode(stream, track, rate)
        target.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def _encode(stream, track, rate):
    """Without a break, and then each packet is moved to its piece's time."""
    audio, packets = np.concatenate([piece for _, piece in track]), []
    for at in range(0, len(audio), 960):
        frame = av.AudioFrame.from_ndarray(audio[None, at : at + 960], format="fltp", layout="mono")
        frame.sample_rate, frame.pts, frame.time_base = rate, at, Fraction(1, rate)
        packets += stream.encode(frame)
    packets += stream.encode(None)
    starts = np.cumsum([0] + [len(piece) for _, piece in track[:-1]]) / rate
    for packet in packets:
        index = max(0, np.searchsorted(starts, float(packet.pts * packet.time_base), "right") - 1)
        packet.pts = packet.dts = packet.pts + round((track[index][0] - starts[index]) / packet.time_base)
    return packets


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def with_chunks(path, before=b"", after=b""):
    body = b"WAVE" + before + path.read_bytes()[12:] + after
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    return path


def id3_tag(frames=b"", padding=0):
    """Version 2.3."""
    size = len(frames) + padding
    return b"ID3\3\0\0" + bytes(size >> shift & 127 for shift in (21, 14, 7, 0)) + frames + bytes(padding)


def id3_frame(name, content):
    return name + struct.pack(">IH", len(content), 0) + content
