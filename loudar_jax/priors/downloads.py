"""Files from the Hugging Face hub, or from the folder where a user without a network put them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from loudar_jax.errors import LoudarError, first_line
from loudar_jax.storage.digests import sha256_of

# Both pins are as a third party that runs the release recorded them. No commit of M2L's repo is on record, so its
# weights are pinned by their content.
REVISIONS = {"msvento/loudar": "6de0a99b"}
CHECKSUMS = {
    "1511f18a_weights/autoencoder_inference_model_last.pth": (
        "405499f959fbbe38496fa2c0cc5663b495058a353157304006bff5bfced5b20b"
    )
}


class UnavailableError(LoudarError):
    """The hub cannot supply a file, and there is no local copy."""


def cache_folder() -> Path:
    if folder := os.environ.get("LOUDAR_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "loudar-jax"


def manual_folder(repo: str) -> Path:
    """Where to put a repo's files by hand."""
    return cache_folder() / "hub" / repo


def fetch_files(wanted: Mapping[str, Sequence[str]]) -> dict[str, Path]:
    """Local paths by file name, for files given by repo. A copy at hand is used without asking the hub."""
    paths = {name: _at_hand(repo, name) for repo, names in wanted.items() for name in names}
    for repo, names in wanted.items():
        for name in names:
            lacking = {source: [file for file in files if not paths[file]] for source, files in wanted.items()}
            with explaining_failure(repo, lacking):
                paths[name] = paths[name] or _download(repo, name)
    found = {name: path for name, path in paths.items() if path}
    for repo, names in wanted.items():
        for name in names:
            _check_content(repo, name, found[name])
    return found


def _download(repo: str, name: str) -> Path:
    from huggingface_hub import errors, hf_hub_download  # slow to import, and the mel codec never needs it

    # The hub promises to resolve only whole commit hashes. The caller's checksum guards what `main` gives instead.
    if repo in REVISIONS:
        with suppress(errors.RevisionNotFoundError):
            return Path(hf_hub_download(repo, name, revision=REVISIONS[repo]))
    return Path(hf_hub_download(repo, name))


def _check_content(repo: str, name: str, path: Path) -> None:
    """Verify a pinned checksum. Other weights of the same shapes would load, and give wrong latents."""
    if name not in CHECKSUMS or path.is_relative_to(manual_folder(repo)):
        return
    with explaining_failure(repo, {repo: [name]}):
        digest = sha256_of(path)
    if digest != CHECKSUMS[name]:
        cause = f"its SHA-256 is {digest[:12]}…, not the release's {CHECKSUMS[name][:12]}…"
        remedy = f"Delete {path.resolve()} and try again, or copy it into {manual_folder(repo)} if you trust it."
        raise LoudarError(f"{path}: {cause}. {remedy}")


def _at_hand(repo: str, name: str) -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    cached = (try_to_load_from_cache(repo, name, revision=revision) for revision in (REVISIONS.get(repo), None))
    return find_in(manual_folder(repo), name) or next((Path(path) for path in cached if isinstance(path, str)), None)


def find_in(folder: Path, name: str) -> Path | None:
    """A repo's file in a copy of the repo, with or without the subfolder that it has there."""
    return next((path for path in (folder / name, folder / Path(name).name) if path.is_file()), None)


@contextmanager
def explaining_failure(repo: str, lacking: Mapping[str, Sequence[str]]) -> Iterator[None]:
    """Turn a failed download into one line that says which files to fetch and where to put them."""
    from huggingface_hub import errors

    try:
        yield
    except errors.HFValidationError as error:
        raise UnavailableError(f"{repo}: no such folder, and not a valid hub repo. Check the name.") from error
    except errors.RepositoryNotFoundError as error:
        cause = "no such folder or hub repo, or it is private or gated"
        raise UnavailableError(f"{repo}: {cause}. Check the name, or log in with `hf auth login`.") from error
    except (OSError, RuntimeError, errors.HTTPError, errors.EntryNotFoundError) as error:
        cause = "the hub cannot be reached" if isinstance(error, errors.LocalEntryNotFoundError) else first_line(error)
        steps = "; and ".join(
            f"{', '.join(names)} from https://huggingface.co/{source} into {manual_folder(source)}"
            for source, names in lacking.items()
            if names
        )
        raise UnavailableError(f"{repo}: cannot download ({cause}). Go online, or fetch {steps}.") from error
