"""From a prior's name or place to the prior in memory."""

import os
from functools import cache
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

from loudar_jax.errors import UsageError
from loudar_jax.priors.codecs import codec_of_prior
from loudar_jax.priors.finding import BUNDLED, CARD_FILE, local_prior
from loudar_jax.priors.folder import read_spec, read_weights
from loudar_jax.priors.prior import Prior
from loudar_jax.storage.locations import Place

IN_A_CHECKPOINT = "prior"  # the folder in which a training checkpoint holds its prior


def find_prior(source: Place) -> Path:
    if folder := local_prior(source):
        return _in_checkpoint(folder) if (folder / "_CHECKPOINT_METADATA").exists() else folder
    from loudar_jax.priors.hub import fetch_prior  # huggingface_hub is slow to import

    return fetch_prior(str(source))


def _in_checkpoint(checkpoint: Path) -> Path:
    if not (checkpoint / IN_A_CHECKPOINT).is_dir():
        raise UsageError(f"{checkpoint}: release 0.1 kept no prior in a checkpoint. Resume the run, to write one.")
    return checkpoint / IN_A_CHECKPOINT


def load_prior(source: str | os.PathLike[str] = "voice") -> Prior:
    """Load a bundled prior such as "voice", a prior folder, a training checkpoint, or a hub repo ("owner/name").

    A bundled name wins over a folder of that name: write "./voice" for the folder.
    """
    folder = find_prior(source)
    spec, card = read_spec(folder), folder / CARD_FILE
    text = card.read_text(encoding="utf-8", errors="replace") if card.is_file() else ""
    codec = codec_of_prior(spec, folder)
    # Checking traces the networks. The tests do that for the bundled ones, so that no command waits for it.
    weights = read_weights(folder, None if folder.parent == BUNDLED else spec)
    return Prior(spec, weights, codec, text, listener_weights() if spec.suits else None)


@cache
def listener_weights() -> dict[str, np.ndarray]:
    return load_file(BUNDLED / "listener.safetensors")
