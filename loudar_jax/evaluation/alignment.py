"""Bring a system's output into time with its clean clip, and keep the part that both have."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.channels import mix_down
from loudar_jax.audio.level import loudest_rms
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.resampling import fit_length, resample
from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.delay import find_delay
from loudar_jax.evaluation.metrics import RATE

MOST_SECONDS, MOST_SHARE = 1.0, 0.25  # of a clip that an output may lack
_TAIL = 0.1  # what runs on under this share of the output's level is a tail or padding


class Take(NamedTuple):
    path: Path
    audio: np.ndarray  # (samples, channels)
    rate: int

    @property
    def seconds(self) -> float:
        return len(self.audio) / self.rate

    def mono(self) -> np.ndarray:
        """The take mixed down, at the metrics' sample rate."""
        return resample(mix_down(self.audio), self.rate, RATE)


class Aligned(NamedTuple):
    clean: Take  # the very one that was given, if the output has all of it
    output: Take
    note: str  # what was done, or "" for nothing


def read_take(path: Path) -> Take:
    return Take(path, *read_audio(path))


def without_delay(clean: Take, output: Take) -> tuple[Take, float]:
    """Shift the output into time with the clean clip. Also returns the seconds by which it was late."""
    late = find_delay(clean.mono(), output.mono(), output.rate)
    audio = output.audio[late:] if late >= 0 else np.pad(output.audio, [(-late, 0), (0, 0)])
    return output._replace(audio=audio), late / output.rate


def describe_delay(seconds: float) -> str:
    return f"is {1000 * abs(seconds):.2f} ms {'late' if seconds > 0 else 'early'}, and is moved into time"


def align(clean: Take, output: Take, remove_delay: bool = True) -> Aligned:
    """Shift and trim a pair to their common part. Raises if their lengths differ too much to be one clip."""
    lasts = output.seconds
    output, late = without_delay(clean, output) if remove_delay else (output, 0.0)
    start, stop = max(0.0, -late), min(clean.seconds, output.seconds)
    missing, surplus = clean.seconds - (stop - start), output.seconds - clean.seconds
    whole = round(clean.seconds * output.rate)
    if missing > min(MOST_SECONDS, MOST_SHARE * clean.seconds) or (
        surplus > min(MOST_SECONDS, clean.seconds) and _runs_on(output, whole)
    ):
        delayed = f", {1000 * abs(late):.0f} ms out of time," if late else ""
        raise LoudarError(
            f"{output.path}: lasts {lasts:.2f} s{delayed} where its clean clip lasts {clean.seconds:.2f} s: "
            "too large a mismatch to score. Check that it is the whole of the same clip, at the right sample rate."
        )
    done = [describe_delay(late)] if late else []
    rounding = 1.01 / min(clean.rate, output.rate)  # converting a rate can lose or gain a sample
    if surplus > rounding:
        done.append(f"runs {1000 * surplus:.2f} ms past its clean clip, and is cut")
    # At one rate nothing was rounded, so every missing sample counts.
    if start or missing > (rounding if clean.rate != output.rate else 0):
        done.append(f"lacks {1000 * missing:.2f} ms of its clean clip, so only {start:.3f} to {stop:.3f} s is scored")
        clean, output = (_part(take, start, stop, max(clean.rate, output.rate)) for take in (clean, output))
        if not clean.mono().any():
            raise LoudarError(f"{output.path}: has only a silent part of its clean clip. Check that it is whole.")
    else:
        output = output._replace(audio=fit_length(output.audio, whole))
    return Aligned(clean, output, f"{output.path}: {'; '.join(done)}." if done else "")


def _runs_on(output: Take, whole: int) -> bool:
    """Whether the output is still loud well after the clean clip's end."""
    late_half = output.audio[(whole + len(output.audio)) // 2 :]
    return loudest_rms(late_half, output.rate) > _TAIL * loudest_rms(output.audio[:whole], output.rate)


def _part(take: Take, start: float, stop: float, rate: int) -> Take:
    """Cut `start` to `stop` seconds at `rate`. Cut at their own rates, a pair would be a fraction of a sample apart."""
    first, last = round(start * rate), round(stop * rate)
    return Take(take.path, fit_length(resample(take.audio, take.rate, rate), last)[first:], rate)
