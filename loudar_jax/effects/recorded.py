"""Effects that come from a file: a measured room, a captured amplifier, a DiffVox preset.

Each `*_step` takes what a manifest records of it, and (samples, channels).
"""

from pathlib import Path

import numpy as np

from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import mix_down, resample
from loudar_jax.effects.diffvox import diffvox, load_presets
from loudar_jax.effects.filters import Audio, convolve
from loudar_jax.effects.nam_file import load_capture
from loudar_jax.errors import LoudarError


def read_response(path: Path, rate: int) -> tuple[Audio, int]:
    """Read an impulse response's first channel, as a sum would comb, and find the sample of its direct sound."""
    recorded, own_rate = read_audio(path)
    if not recorded[:, 0].any():
        raise LoudarError(f"{path}: its first channel is silent, so it is no impulse response. Remove it.")
    # The margins hold the resampler's ringing, without which an impulse on the first sample would lose treble.
    response = resample(np.pad(recorded[:, 0], 0 if own_rate == rate else own_rate // 100), own_rate, rate)
    size = np.abs(response)
    # A reflection can be louder than the direct sound, so take the peak just after the first strong sample.
    onset = int(np.argmax(size >= size.max() / 4))
    return response, onset + int(np.argmax(size[onset : onset + rate // 1000]))


def reverberate(audio: Audio, response: Audio, advance: int) -> Audio:
    return np.stack([convolve(np.pad(channel, (0, advance)), response)[advance:] for channel in audio.T], axis=1)


def response_step(
    audio: Audio, rate: int, file: str, preset: int | None = None, advance_samples: int | None = None
) -> Audio:
    response, direct = read_response(_existing(file), rate)
    return reverberate(audio, response, direct if advance_samples is None else advance_samples)


def capture_step(audio: Audio, rate: int, file: str, preset: int | None = None) -> Audio:
    from loudar_jax.effects.capture import play  # JAX, which no other effect needs

    capture = load_capture(_existing(file))
    return np.stack([play(capture, channel, rate) for channel in audio.T], axis=1)


def diffvox_step(audio: Audio, rate: int, presets: str, preset: int, source_row: int | None = None) -> Audio:
    rows = load_presets(_existing(presets))
    if preset not in range(len(rows)) or source_row not in (None, rows[preset]["source_row"]):
        raise LoudarError(f"{presets}: does not hold the step's preset {preset}. Use the folder that it was made with.")
    return diffvox(mix_down(audio), rate, rows[preset])


def _existing(name: str) -> Path:
    path = Path(name)
    if not path.exists():
        remedy = "Correct the step's path" + ("" if path.is_absolute() else ", or run where the step was recorded")
        raise LoudarError(f"{path}: not found, and a step needs it. {remedy}.")
    return path
