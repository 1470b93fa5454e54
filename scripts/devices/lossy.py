"""Real codecs at low rates, through PyAV, as `pairs.devices`."""

import io

import av
import numpy as np

from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.effects.draws import Dice
from loudar_jax.effects.filters import Audio, peak
from loudar_jax.hybrid.pairs.path import Device


def round_trip(audio: Audio, rate: int, encoder: str, container: str, own_rate: int, bits: float, **options) -> Audio:
    """Both containers record the encoder's delay, so the result is in time with `audio`."""
    gain, stored = 0.7 / peak(audio), io.BytesIO()
    frame = av.AudioFrame.from_ndarray(resample(audio * gain, rate, own_rate)[None], "fltp", "mono")
    frame.sample_rate, frame.pts = own_rate, 0
    with av.open(stored, "w", container) as output:
        stream = output.add_stream(encoder, own_rate, options, layout="mono", bit_rate=round(bits))
        output.mux([*stream.encode(frame), *stream.encode(None)])
    stored.seek(0)
    with av.open(stored, format=container) as source:
        frames = list(source.decode(audio=0))
    decoded = np.concatenate([frame.to_ndarray()[0] for frame in frames])
    return fit_length(resample(decoded, frames[0].sample_rate, rate), len(audio)) / np.float32(gain)


def opus(audio: Audio, rate: int, dice: Dice) -> Audio:
    options = {"application": dice.pick("voip", "audio"), "compression_level": dice.pick("2", "5", "10")}
    return round_trip(audio, rate, "libopus", "ogg", 48_000, dice.log_scaled(24_000, 6000, 0.2), **options)


def mp3(audio: Audio, rate: int, dice: Dice) -> Audio:
    own_rate = dice.pick(16_000, 22_050, 24_000)
    return round_trip(audio, rate, "libmp3lame", "mp3", own_rate, dice.log_scaled(40_000, 12_000, 0.2))


DEVICES = {"opus": Device("codec", opus), "mp3": Device("codec", mp3)}
