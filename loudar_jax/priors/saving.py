"""Writing a prior that is in memory as a folder."""

import os
from pathlib import Path
from typing import Any

import jax

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import UsageError
from loudar_jax.files import atomic_folder
from loudar_jax.priors.codec_files import CODEC_FILE, STORED_CODECS, float16_if_exact, save_codec
from loudar_jax.priors.codecs import build_codec
from loudar_jax.priors.folder import holds_prior, write_folder
from loudar_jax.priors.prior import Prior
from loudar_jax.settings import Settings

_SELECTED_BY = {role: f"sampler.{role}" for role in ("solver", "guidance", "loss", "readout")}
_SELECTED_BY["operator"] = "operator.name"


def save_prior(prior: Prior, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a folder that `load_prior` reads. It holds names and settings, so every part needs a registered name."""
    numbers = {name: value for name, value in prior.own_parts.items() if isinstance(value, int | float | str)}
    prior = prior.with_sampler(**numbers)
    for name in prior.own_parts:
        if name not in _SELECTED_BY:
            raise UsageError(f"{name}: prior.json has no place for it, so this prior cannot be saved. Leave it out.")
        remedy = (
            f'Call lj.register("{name}", NAME, …), and choose it by with_settings({{"{_SELECTED_BY[name]}": NAME}}).'
        )
        raise UsageError(
            f"{name}: was given as an object, and a part with no registered name cannot be saved. {remedy}"
        )
    codec = prior.typed.codec
    if codec.name not in STORED_CODECS and type(prior.codec) is not type(build_codec(codec)):
        raise UsageError(f"codec: is not the one registered as {codec.name}, so this prior cannot be saved.")
    card = prior.card or "# A prior for loudar-jax\n"
    weights = jax.tree.map(float16_if_exact, prior.weights)
    write_prior(Path(folder), prior.spec, weights, card, prior.typed.codec_to_store(weights, prior.codec), overwrite)


def write_prior(folder: Path, spec: Settings, weights: Any, card: str, codec: Codec | None, overwrite: bool) -> None:
    """Write or replace a prior folder. With a `codec`, any weights of that are stored too."""

    def write(folder: Path) -> None:
        if not (codec and save_codec(codec, folder)):
            (folder / CODEC_FILE).unlink(missing_ok=True)  # That of a replaced prior would be taken for this one's.
        write_folder(folder, spec, weights, card)

    if holds_prior(folder, overwrite):
        write(folder)
    else:
        with atomic_folder(folder) as temporary:
            write(temporary)
