"""Codecs by name."""

import hashlib
import os
from pathlib import Path

import jax
import numpy as np

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.priors import registry
from loudar_jax.priors.codec_files import CODEC_FILE, STORED_CODECS
from loudar_jax.priors.kinds import Spec
from loudar_jax.priors.spec import Part


def load_codec(name: str, source: str | os.PathLike[str] | None = None) -> Codec:
    """Load "mel", the paper's "m2l", "lin-cae", "lin-cae-2", Sony's non-commercial "music2latent", or a registered one.

    The weights come from the Hugging Face hub, or from `source`: a local copy of the hub's files, or a prior folder
    that holds its codec. For "learned", `source` is what `loudar train --config codec` wrote.
    """
    return build_codec(Part(name=name), source)


def build_codec(part: Part, source: str | os.PathLike[str] | None = None) -> Codec:
    factory = registry.factory_of("codec", part.name, "codec.name")
    if part.name in STORED_CODECS:  # their weights are too large to keep in the registry's cache
        return factory(source)
    if source is not None:
        raise UsageError(f"codec.source: would do nothing, as {part.name} loads no files of ours. Leave it out.")
    return registry.make("codec", part.name, part.own, "codec.name")


def weights_digest(codec: Codec) -> str:
    """Hash a codec's weights. Empty if it has none."""
    leaves = [np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(codec)]
    return hashlib.sha256(b"".join(leaves)).hexdigest()[:32] if leaves else ""


def codec_of_prior(spec: Spec, folder: str | os.PathLike[str]) -> Codec:
    """The codec that a prior was trained with: the one in its folder, or else the one of that name."""
    try:
        is_stored = spec.codec.name in STORED_CODECS and (Path(folder) / CODEC_FILE).is_file()
        codec = build_codec(spec.codec, folder if is_stored else None)
    except UsageError as error:
        raise LoudarError(f"{folder}: {error}") from error
    if spec.codec_digest and spec.codec_digest != weights_digest(codec):
        cause = f"was trained with other weights of the codec {spec.codec.name}, and their latents differ"
        raise LoudarError(f"{folder}: {cause}. Register the codec as it was, or train the prior again.")
    for network in spec.networks.values():
        if network.channels != codec.channels:
            cause = f"its network takes {network.channels} channels, but {spec.codec.name} gives {codec.channels}"
            raise LoudarError(f"{folder}: {cause}. Copy the prior again.")
    return codec
