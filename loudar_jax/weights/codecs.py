"""Codecs by name, and a codec's weights stored beside a prior."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.mel import MelCodec
from loudar_jax.errors import UsageError

CODEC_NAMES = ("mel",)


def load_codec(name: str, source: str | Path | None = None) -> Codec:
    """The codec called `name`."""
    if name not in CODEC_NAMES:
        raise UsageError(f"{name}: no such codec. The codecs are: {', '.join(CODEC_NAMES)}.")
    return MelCodec()


def save_codec(codec: Codec, folder: str | Path) -> None:
    """Store a codec's weights in `folder`. The mel codec has none."""


def codec_of_prior(spec: Mapping[str, Any], folder: str | Path) -> Codec:
    """The codec that a prior was trained with."""
    return load_codec(spec["codec"]["name"])
