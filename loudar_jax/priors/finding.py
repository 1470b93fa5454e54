"""Find a prior by its bundled name, its folder or its address in a bucket.

This imports no JAX, so that a wrong name is refused quickly.
"""

import re
from pathlib import Path

from loudar_jax.errors import UsageError
from loudar_jax.priors.downloads import cache_folder
from loudar_jax.storage.locations import Place, locate, on_disk
from loudar_jax.storage.urls import Url

SPEC_FILE, WEIGHTS_FILE, CARD_FILE = "prior.json", "weights.safetensors", "README.md"
BUNDLED = Path(__file__).parent / "bundled"
AUTO_CHOICES = ("voice", "guitar")  # the default comes first
_REPO = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)


def means_auto(source: object) -> bool:
    """Whether `source` asks for the automatic choice: it is "auto", and no prior folder has that name."""
    return isinstance(source, str) and source == "auto" and not Path(source, SPEC_FILE).exists()


def bucket_copies() -> Path:
    """Where this host keeps what it has fetched from buckets."""
    return cache_folder() / "buckets"


def local_prior(source: Place) -> Path | None:
    """The folder of a bundled or local prior, or a copy of one in a bucket. None if `source` names a hub repo."""
    names = sorted(path.parent.name for path in BUNDLED.glob(f"*/{SPEC_FILE}"))
    if means_auto(source):
        choices = " or ".join(sorted(AUTO_CHOICES))
        raise UsageError(f"auto: chooses a prior for each recording, so only restoring takes it. Give {choices}.")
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
        return None
    raise UsageError(f"{source}: no such prior. Give {', '.join(names)}, a prior folder, or a hub repo as owner/name.")
