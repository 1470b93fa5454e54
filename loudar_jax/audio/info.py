"""What a recording is, and the limits on it."""

from typing import NamedTuple

import numpy as np

from loudar_jax.errors import LoudarError

MIN_RATE, MAX_RATE = 4_000, 384_000
MAX_CHANNELS = 64
MAX_HOURS = 24


class NoAudioError(LoudarError):
    """A video that is whole, but has no sound."""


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
    comment: str = ""  # the file's comment tag
    notes: tuple[str, ...] = ()  # what the user should know of how it was read; each follows the file's name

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


def changes_part_way(name: object, frames: int, before: tuple[int, int], after: tuple[int, int]) -> LoudarError:
    """The error for a file whose format changes. `before` and `after` are each (rate, channels)."""
    change = f"rate from {before[0]} to {after[0]} Hz"
    if before[0] == after[0]:
        change = f"channels from {before[1]} to {after[1]}"
    remedy = "Split it there, or export it as WAV or FLAC."
    return LoudarError(f"{name}: changes its {change} at {frames / before[0]:.2f} s. {remedy}")


def check_finite(name: object, block: np.ndarray, start: int, rate: int) -> None:
    finite = np.isfinite(block)
    if not finite.all():
        seconds = (start + np.argwhere(~finite)[0, 0]) / rate
        raise LoudarError(f"{name}: holds NaN or infinite samples, first at {seconds:.2f} s. Export it again.")
