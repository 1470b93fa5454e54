"""Find a prior by its bundled name, its folder, its address in a bucket or its hub repo. A typo waits for no JAX."""

import re
from pathlib import Path

from loudar_jax.errors import UsageError
from loudar_jax.priors.downloads import cache_folder
from loudar_jax.storage.locations import Place, locate, on_disk
from loudar_jax.storage.urls import Url

SPEC_FILE, WEIGHTS_FILE, CARD_FILE = "prior.json", "weights.safetensors", "README.md"
BUNDLED = Path(__file__).parent / "bundled"
_REPO = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)


def bundled_names() -> list[str]:
    """The default comes first."""
    return sorted((path.parent.name for path in BUNDLED.glob(f"*/{SPEC_FILE}")), reverse=True)


def means_auto(source: object) -> bool:
    """A prior folder of that name keeps its meaning."""
    return isinstance(source, str) and source == "auto" and not Path(source, SPEC_FILE).exists()


def bucket_copies() -> Path:
    """Where this host keeps what it has fetched from buckets."""
    return cache_folder() / "buckets"


def find_prior(source: Place) -> Path:
    names = sorted(bundled_names())
    if means_auto(source):
        raise UsageError(
            f"auto: chooses a prior for each recording, so only restoring takes it. Give {' or '.join(names)}."
        )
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
