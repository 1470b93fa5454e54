"""Restore audio that is already in memory."""

import numbers
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from jax.typing import ArrayLike

from loudar_jax.audio.formats import MAX_CHANNELS, check_finite, check_limits
from loudar_jax.audio.samples import gain_drop
from loudar_jax.effects.kinds import Kinds
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.restoration.findings import Found
from loudar_jax.restoration.options import Options, PriorSource, make_options
from loudar_jax.restoration.recording import Recording, survey
from loudar_jax.restoration.streaming import restore_recordings


def restore(
    audio: ArrayLike,
    rate: int,
    prior: PriorSource = "auto",
    seed: int = 0,
    *,
    strength: float = 1.0,
    batch_size: int | None = None,
    progress: Callable[[float, float], None] | None = None,
    only: Kinds | None = None,
    keep: Kinds | None = None,
) -> np.ndarray:
    """Restore a recording of any length. The result has its shape and its dtype.

    Args:
        audio: (samples,) or (samples, channels), float or integer. Floats may pass full scale. Where integers
            would clip, the gain is lowered, with a warning.
        rate: Samples a second.
        prior: From `load_prior`, or what that takes. Change its settings with `prior.with_settings`.
            "auto" chooses between the bundled priors, and a list of loaded ones among those.
        seed: With the audio and the prior, it decides the result.
        strength: Blends the latents, from untouched at 0 to fully restored at 1.
        batch_size: Stretches of audio at once, over all local devices. By default it suits the hardware.
        progress: Called with (done, total) as the work goes on.
        only: The kinds of effect to remove, such as ("reverb", "echo"). They are tried even if they are not heard,
            and the rest are kept.
        keep: Or else the kinds to keep, such as ("tone", "dynamics").
    """
    checked = _checked(audio, rate, "audio")
    options = make_options(prior, seed, strength, batch_size, only, keep)
    (restored,) = _restore_all([("audio", checked, rate)], options, progress)
    return restored


def restore_many(
    clips: Iterable[tuple[ArrayLike, int]],
    prior: PriorSource = "auto",
    seed: int = 0,
    *,
    strength: float = 1.0,
    batch_size: int | None = None,
    only: Kinds | None = None,
    keep: Kinds | None = None,
) -> Iterator[np.ndarray]:
    """What `restore` gives for each (audio, rate), in order, with the clips' segments packed into shared batches."""
    named = ((f"clip {number}", *clip) for number, clip in enumerate(clips))
    checked = ((name, _checked(audio, rate, name), rate) for name, audio, rate in named)
    return _restore_all(checked, make_options(prior, seed, strength, batch_size, only, keep), None)


def inspect(audio: ArrayLike, rate: int, prior: PriorSource = "auto", seed: int = 0) -> Found:
    """What `restore` would take off: for each effect a dict with its `kind`, `name`, `level_db` and own figures."""
    recording = _recording("audio", _checked(audio, rate, "audio"), int(rate))
    restoration = next(restore_recordings([recording], make_options(prior, seed, 1.0, None), lambda *_: None))
    deque(restoration.blocks, maxlen=0)
    for warning in restoration.warnings:
        warnings.warn(warning, stacklevel=2)
    return restoration.found


def _restore_all(
    clips: Iterable[tuple[str, np.ndarray, int]], options: Options, progress: Callable[[float, float], None] | None
) -> Iterator[np.ndarray]:
    originals: deque[np.ndarray] = deque()

    def recordings() -> Iterator[Recording]:
        for name, audio, rate in clips:
            originals.append(audio)
            yield _recording(name, audio, int(rate))

    def advance(_: Recording, share: float) -> None:
        if progress:
            progress(share, 1.0)

    for restoration in restore_recordings(recordings(), options, advance, measures=bool(options.asked)):
        restored = np.concatenate(list(restoration.blocks))
        for warning in restoration.warnings:
            warnings.warn(warning, stacklevel=3)
        yield _like(originals.popleft(), restored, restoration.recording.name)


def _checked(audio: ArrayLike, rate: int, name: str) -> np.ndarray:
    array = np.asarray(audio)
    if array.dtype.kind not in "fiu" and array.dtype.name != "bfloat16":
        raise UsageError(f"{name}: expected an array of floats or integers, got {array.dtype}. Read a file first.")
    if array.ndim not in (1, 2) or array.size == 0:
        raise UsageError(f"{name}: expected (samples,) or (samples, channels) with some samples, got {array.shape}.")
    if array.ndim == 2 and len(array) < array.shape[1] and len(array) <= MAX_CHANNELS:
        raise UsageError(f"{name}: {array.shape} looks like (channels, samples). Pass audio.T: (samples, channels).")
    if not isinstance(rate, numbers.Real) or not float(rate).is_integer():
        raise UsageError(f"rate: expected a whole number of samples a second, got {rate!r}.")
    columns = array.reshape(len(array), -1)
    try:
        check_limits(name, int(rate), columns.shape[1], len(array))
        check_finite(name, columns, 0, int(rate))
    except LoudarError as error:
        raise UsageError(error) from None
    return array


def _recording(name: str, audio: np.ndarray, rate: int) -> Recording:
    # Integers need no scaling, since the level plays no part. A copy, as the caller may reuse the buffer.
    columns = audio.reshape(len(audio), -1).astype(np.float32)
    columns -= _midpoint(audio.dtype)
    return survey(name, rate, len(audio), lambda: [columns])


def _midpoint(dtype: np.dtype) -> float:
    return 2.0 ** (8 * dtype.itemsize - 1) if dtype.kind == "u" else 0.0


def _like(original: np.ndarray, restored: np.ndarray, name: str) -> np.ndarray:
    dtype, restored = original.dtype, restored.reshape(original.shape)
    if dtype.kind not in "iu":
        return np.ascontiguousarray(restored, dtype)
    full = 2.0 ** (8 * dtype.itemsize - 1)
    highest, peak = np.floor(full * (1 - 1e-15)), float(np.abs(restored).max())
    gain = highest / peak if peak > full else 1.0
    if drop := gain_drop(gain):
        warnings.warn(f"{name}: lowered by {drop}, since {dtype} would clip. Floats keep the level.", stacklevel=4)
    steps = np.clip(np.rint(restored.astype(np.float64) * gain), -full, highest)
    return np.ascontiguousarray(steps + _midpoint(dtype), dtype)
