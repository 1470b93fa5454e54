"""What a recording is, and the limits on it."""

from typing import NamedTuple

import numpy as np

from loudar_jax.errors import LoudarError

MIN_RATE, MAX_RATE = 4_000, 384_000
MAX_CHANNELS = 64
MAX_HOURS = 24


class Encoding(NamedTuple):
    """A container and a sample format, by libsndfile's names, such as ("FLAC", "PCM_24")."""

    container: str
    subtype: str


class AudioInfo(NamedTuple):
    rate: int
    channels: int
    frames: int
    encoding: Encoding
    truncated: bool = False  # the header promises more audio than the file holds
    comment: str = ""  # the file's comment tag; W64 and AU have none

    @property
    def seconds(self) -> float:
        return self.frames / self.rate


def check_limits(name: object, rate: int, channels: int, frames: int) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise LoudarError(f"{name}: a rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz. Resample it.")
    if not 1 <= channels <= MAX_CHANNELS:
        raise LoudarError(f"{name}: has {channels} channels, and the limit is {MAX_CHANNELS}. Split it by channel.")
    if frames > MAX_HOURS * 3600 * rate:
        raise LoudarError(f"{name}: is longer than the limit of {MAX_HOURS} hours. Cut it into parts.")


def check_finite(name: object, block: np.ndarray, start: int, rate: int) -> None:
    finite = np.isfinite(block)
    if not finite.all():
        seconds = (start + np.argwhere(~finite)[0, 0]) / rate
        raise LoudarError(f"{name}: holds NaN or infinite samples, first at {seconds:.2f} s. Export it again.")
