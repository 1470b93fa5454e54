"""`loudar restore --known`: restore a test set with the true effect of each clip, which its manifest records."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import msgspec
import numpy as np
from jax import Array
from jax.tree_util import Partial

from loudar_jax.audio.finding import AUDIO_SUFFIXES, find_audio
from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.samples import fit_length, gain_drop, loudest_rms, resample
from loudar_jax.audio.writing import write_audio
from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.evaluation.baselines.true_effects import true_effect
from loudar_jax.evaluation.datasets.manifest import read_clips
from loudar_jax.operators.known import known
from loudar_jax.priors.prior import Prior
from loudar_jax.sampling.rules import capped_guidance
from loudar_jax.sampling.scheme import restore_latent
from loudar_jax.settings import Settings

# In place of the prior's own, which suit an operator that is being fitted. Tuned with `voice-latent`. At low noise the
# guidance would fit the operator's own error, so the schedule stops early and most of its read-outs are averaged.
SAMPLER = {"steps": 24, "inner_steps": 0, "sigma_max": 4.0, "sigma_min": 0.9, "start": "recording"}
SAMPLER |= {"readout": "unexplained", "readout_steps": 18}
GUIDED = {"solver": "loudar", "zeta": 1.5, "churn": 10.0}  # unless another solver is asked for
MOST_SECONDS = 60  # a clip is one latent, and the gradient passes through the whole of its waveform
_FRAMES_STEP = 16  # clips of nearly one length share a compiled program

Place = str | os.PathLike[str]
Restore = Callable[[np.ndarray, int, Sequence[Settings]], np.ndarray]


class _Record(msgspec.Struct):
    steps: list[dict[str, Any]]


def restore_known(
    inputs: Sequence[Place],
    out: Place,
    manifest: Place,
    prior: Prior,
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Callable[[float, float], None] = lambda done, total: None,
    notify: Callable[[str], None] = lambda message: None,
) -> list[LoudarError]:
    """Restore local files and folders into the folder `out`, under the names that they have in `manifest`.

    `settings` are as for `--set`. Returns an error for each clip that could not be restored, which stops no other.
    """
    manifest, out = Path(manifest), Path(out)
    if any("://" in str(place) for place in inputs):
        raise UsageError("--known: reads local files alone. Copy the test set here.")
    if out.is_file() or (out.suffix.lower() in AUDIO_SUFFIXES and not out.is_dir()):
        raise UsageError(f"{out}: with --known, -o names a folder. Give one.")
    clips = read_clips(manifest, "Give the manifest.json that `loudar degrade` wrote.")
    names = {(manifest.parent / name).resolve(): name for name in clips}
    if any((out / name).resolve() in names for name in clips):
        raise UsageError(f"{out}: holds the test set, which is never replaced. Give another folder to -o.")
    restore, sources, failures = known_restorer(prior, seed, settings or {}), [], []
    for given in map(Path, inputs):
        found = find_audio(given, lambda folder: folder.resolve() == out.resolve()) if given.is_dir() else [given]
        sources += found
        failures += [] if found else [LoudarError(f"{given}: holds no audio files. Check the path.")]
    for done, source in enumerate(sources):
        progress(done, len(sources))
        try:
            if probe(source).seconds > MOST_SECONDS:
                raise LoudarError(f"{source}: is over {MOST_SECONDS} s, too long for --known. Degrade shorter clips.")
            if (name := names.get(source.resolve())) is None:
                raise LoudarError(f"{source}: is not in {manifest}. Give the manifest that was written beside it.")
            if os.path.lexists(out / name) and not overwrite:
                raise LoudarError(f"{out / name}: exists. Add --overwrite, or give another folder to -o.")
            audio, rate = read_audio(source)
            try:
                restored = restore(audio, rate, msgspec.convert(clips[name], _Record).steps)
            except msgspec.ValidationError as error:
                raise LoudarError(f"{source}: its record is damaged ({error}). Degrade it again.") from error
            except LoudarError as error:
                raise LoudarError(f"{source}: {error}") from error
            drop = gain_drop(write_audio(out / name, restored, rate, overwrite=overwrite))
            notify(f"Wrote {out / name}" + (f", turned down by {drop} so as not to clip" if drop else ""))
        except LoudarError as error:
            failures.append(error)
    return failures


def known_restorer(prior: Prior, seed: int, settings: Mapping[str, Any]) -> Restore:
    """Make `restore(audio, rate, steps)`, for (samples, channels). Each channel is restored by itself."""
    if idle := [key for key in settings if not key.startswith(("sampler.", "solver.", "guidance."))]:
        raise UsageError(f"{idle[0]}: would do nothing, as --known runs the sampler alone. Leave it out.")
    denoise, codec, new_rate = prior.denoise, prior.codec, prior.sample_rate
    tuned = SAMPLER | (GUIDED if settings.get("sampler.solver", "loudar") == "loudar" else {})
    sampler = dict(prior.with_settings({f"sampler.{name}": tuned[name] for name in tuned} | dict(settings)).sampler)
    if "sampler.guidance" not in settings:
        sampler["guidance"] = capped_guidance

    @jax.jit
    def program(denoise: Partial, codec: Codec, key: Array, padded: Array, length: Array, effect: Partial) -> Array:
        z_y, heard = codec.encode(padded), jnp.arange(len(padded)) < length
        operator = known(lambda dry: effect(dry) * heard, codec, padded)  # the recording's tail was cut too
        valid = jnp.arange(len(z_y)) * codec.hop < length
        keywords: Settings = {**sampler, "operator": operator, "valid": valid}
        return codec.decode(restore_latent(key, z_y, denoise, **keywords).z0, key, padded)

    def restore_channel(channel: np.ndarray, rate: int, steps: Sequence[Settings]) -> np.ndarray:
        mono = resample(channel, rate, new_rate)
        if not mono.any():
            return channel
        scale = 10 ** (prior.level_db / 20) / loudest_rms(mono, new_rate)
        samples = codec.samples_for(-(-(len(mono) // codec.hop + 2) // _FRAMES_STEP) * _FRAMES_STEP)
        effect = true_effect(steps, rate, new_rate, samples, scale)
        padded = fit_length(mono * np.float32(scale), samples)
        dry = np.asarray(program(denoise, codec, jax.random.key(seed), padded, np.int32(len(mono)), effect))
        return fit_length(resample(dry[: len(mono)] / scale, new_rate, rate), len(channel))

    return lambda audio, rate, steps: np.stack([restore_channel(one, rate, steps) for one in audio.T], axis=1)
