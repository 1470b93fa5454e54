"""From a prior's name or place to the prior in memory."""

import os
from pathlib import Path

from loudar_jax.priors.codecs import codec_of_prior
from loudar_jax.priors.finding import BUNDLED, CARD_FILE, local_prior
from loudar_jax.priors.folder import read_spec, read_weights
from loudar_jax.priors.parsing import parse
from loudar_jax.priors.prior import Prior
from loudar_jax.storage.locations import Place


def find_prior(source: Place) -> Path:
    if folder := local_prior(source):
        return folder
    from loudar_jax.priors.hub import fetch_prior  # huggingface_hub is slow to import

    return fetch_prior(str(source))


def load_prior(source: str | os.PathLike[str] = "voice") -> Prior:
    """Load a bundled prior such as "voice", a prior folder, local or in a bucket, or a hub repo ("owner/name").

    A bundled name wins over a folder of that name: write "./voice" for the folder.
    """
    folder = find_prior(source)
    spec = read_spec(folder)
    typed, card = parse(spec), folder / CARD_FILE
    text = card.read_text(encoding="utf-8", errors="replace") if card.is_file() else ""
    codec = codec_of_prior(typed, folder)
    # Checking traces the networks. The tests do that for the bundled ones, so that no command waits for it.
    return Prior(spec, read_weights(folder, None if folder.parent == BUNDLED else typed), codec, text)
