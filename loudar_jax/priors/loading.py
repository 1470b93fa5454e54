"""Find a prior by its bundled name, its folder, its address in a bucket or its hub repo."""

import os
import re
from pathlib import Path

from loudar_jax.errors import UsageError
from loudar_jax.priors.codecs import codec_of_prior
from loudar_jax.priors.downloads import cache_folder
from loudar_jax.priors.folder import CARD_FILE, SPEC_FILE, read_spec, read_weights
from loudar_jax.priors.parsing import parse
from loudar_jax.priors.prior import Prior
from loudar_jax.storage.locations import Place, locate, on_disk
from loudar_jax.storage.urls import Url

BUNDLED = Path(__file__).parent / "bundled"
_REPO = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)


def load_prior(source: str | os.PathLike[str] = "voice") -> Prior:
    """Load a bundled prior ("voice", "guitar"), a prior folder, local or in a bucket, or a hub repo ("owner/name").

    A bundled name wins over a folder of that name: write "./voice" for the folder.
    """
    folder = find_prior(source)
    spec = read_spec(folder)
    typed, card = parse(spec), folder / CARD_FILE
    text = card.read_text(encoding="utf-8", errors="replace") if card.is_file() else ""
    codec = codec_of_prior(typed, folder)
    return Prior(spec, read_weights(folder, typed), codec, text)


def bucket_copies() -> Path:
    """Where this host keeps what it has fetched from buckets."""
    return cache_folder() / "buckets"


def find_prior(source: Place) -> Path:
    names = sorted(path.parent.name for path in BUNDLED.glob(f"*/{SPEC_FILE}"))
    if isinstance(source, str) and source in names:
        return BUNDLED / source
    path = locate(source)
    if isinstance(path, Url):
        if not (path / SPEC_FILE).is_file():  # It is written last.
            raise UsageError(f"{path}: holds no {SPEC_FILE}, so it is no whole prior. Check the address.")
        return on_disk(path, bucket_copies())
    path = path.expanduser()
    if path.is_dir():
        return path
    if path.exists():
        raise UsageError(f"{source}: a prior is a folder. Give its folder, or run `loudar convert` on a checkpoint.")
    # A mistyped folder inside one that exists must not be looked up on the network.
    if isinstance(source, str) and _REPO.fullmatch(source) and not path.parent.is_dir():
        from loudar_jax.priors.hub import fetch_prior  # huggingface_hub is slow to import

        return fetch_prior(source)
    raise UsageError(f"{source}: no such prior. Give {', '.join(names)}, a prior folder, or a hub repo as owner/name.")
