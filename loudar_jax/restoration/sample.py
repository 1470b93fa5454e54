"""Audio drawn from a prior alone."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from loudar_jax.audio.formats import choose_encoding
from loudar_jax.audio.writing import write_audio
from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.priors.loading import load_prior
from loudar_jax.priors.parsing import check_schedule
from loudar_jax.priors.prior import Prior
from loudar_jax.sampling.rules import Denoiser
from loudar_jax.sampling.scheme import sample_latent
from loudar_jax.settings import override
from loudar_jax.storage.locations import check_output

MAX_SECONDS = 60
# A prior's own schedule may start from a recording, at a noise level too low to start from nothing.
DEFAULTS = {"sampler": {"steps": 100, "sigma_max": 30.0, "sigma_min": 0.002, "rho": 7.0, "churn": 20.0}}

_PIECE_SAMPLES, _FADE_SAMPLES = 2**19, 2**14


def sample_to_file(
    output: Path, prior: str, seconds: float, seed: int, overrides: Mapping[str, Any], overwrite: bool
) -> float:
    """Draw audio and write it. Returns the gain that kept the file from clipping."""
    if not 0 < seconds <= MAX_SECONDS:
        raise UsageError(f"--seconds: expected more than 0 and at most {MAX_SECONDS}, got {seconds:g}.")
    choose_encoding(output)
    if output.exists() and not overwrite:
        raise LoudarError(f"{output}: exists. Pass --overwrite to replace it.")
    check_output(output)
    loaded = load_prior(prior)
    return write_audio(output, sample_audio(loaded, seconds, seed, overrides), loaded.sample_rate, overwrite=overwrite)


def sample_audio(prior: Prior, seconds: float, seed: int, overrides: Mapping[str, Any]) -> np.ndarray:
    """Draw mono audio, at the prior's rate and level."""
    settings = override({**DEFAULTS, "precision": prior.typed.precision}, overrides)
    check_schedule(settings["sampler"])
    prior = prior.with_settings({"precision": settings["precision"]})
    codec, samples = prior.codec, max(round(seconds * prior.sample_rate), 1)
    frames = max(math.ceil((samples - codec.samples_for(0)) / codec.hop), 1)
    # The network knows only latents of its training length, so a short sample is cut from one of those.
    shape = max(frames, prior.typed.networks["network"].frames), codec.channels
    latent_key, decode_key = jax.random.split(jax.random.key(seed))
    z = _draw(latent_key, prior.denoise, shape, **settings["sampler"])
    return _decode_in_pieces(codec, z[:frames], decode_key)[:samples]


@jax.jit(static_argnames=("shape", *DEFAULTS["sampler"]))
def _draw(key: Array, denoise: Denoiser, shape: tuple[int, int], **settings: Any) -> Array:
    return sample_latent(key, shape, denoise, **settings)


@jax.jit
def _decode(codec: Codec, z: Array, key: Array) -> Array:
    return codec.decode(z, key)


def _decode_in_pieces(codec: Codec, z: Array, key: Array) -> np.ndarray:
    """Decode in pieces, since M2L's memory grows with length. Their phases differ, so the fade keeps power."""
    frames = min(len(z), math.ceil(_PIECE_SAMPLES / codec.hop))
    overlap = math.ceil((_FADE_SAMPLES - codec.samples_for(0)) / codec.hop)
    audio = np.zeros(codec.samples_for(len(z)), np.float32)
    rise = np.sin(np.linspace(0, np.pi / 2, _FADE_SAMPLES, dtype=np.float32))
    start, end = 0, 0
    while end < len(audio):
        piece = np.asarray(_decode(codec, z[start : start + frames], jax.random.fold_in(key, start)))
        first = start * codec.hop
        if end:
            fading = slice(end - _FADE_SAMPLES, end)
            audio[fading] = audio[fading] * rise[::-1] + piece[fading.start - first : end - first] * rise
        audio[end : first + len(piece)] = piece[end - first :]
        start, end = min(start + frames - overlap, len(z) - frames), first + len(piece)
    return audio
