"""Priors from the Hugging Face hub: our own folders, and the authors' checkpoint, converted once."""

from pathlib import Path

from huggingface_hub import snapshot_download

from loudar_jax.errors import LoudarError
from loudar_jax.priors.codec_files import CODEC_FILE, save_codec
from loudar_jax.priors.codecs import load_codec
from loudar_jax.priors.convert import checkpoint as convert
from loudar_jax.priors.convert.m2l_release import RELEASES
from loudar_jax.priors.convert.stable_audio import read_dit
from loudar_jax.priors.downloads import cache_folder, explaining_failure, fetch_files, manual_folder
from loudar_jax.priors.finding import CARD_FILE, SPEC_FILE, WEIGHTS_FILE
from loudar_jax.priors.folder import write_folder
from loudar_jax.storage.atomic import atomic_folder
from loudar_jax.storage.digests import sha256_of

AUTHORS_REPO, AUTHORS_FILE, AUTHORS_HEADS = "msvento/loudar", "GuitarFx-175000.pt", 16


def fetch_prior(repo: str) -> Path:
    """A local prior folder for `repo`."""
    if repo.lower() == AUTHORS_REPO:
        return _authors_prior()
    if (manual_folder(repo) / SPEC_FILE).is_file():
        return manual_folder(repo)
    with explaining_failure(repo, {repo: [SPEC_FILE, WEIGHTS_FILE, f"any {CODEC_FILE}"]}):
        folder = Path(snapshot_download(repo, allow_patterns=[SPEC_FILE, WEIGHTS_FILE, CODEC_FILE, CARD_FILE]))
    if not (folder / SPEC_FILE).is_file():
        remedy = "If it holds a checkpoint, download that and run `loudar convert`."
        raise LoudarError(f"{repo}: has no {SPEC_FILE}, so it is not a prior. {remedy}")
    return folder


def _authors_prior() -> Path:
    folder = cache_folder() / "priors" / f"msvento-loudar-{convert.AUTHORS_SHA256[:12]}-v1"
    if not (folder / SPEC_FILE).is_file():
        try:
            _convert_authors(folder)
        except LoudarError:
            if not (folder / SPEC_FILE).is_file():  # Another process of the same job may have finished first.
                raise
    return folder


def _convert_authors(folder: Path) -> None:
    # Asked for together, so that one error lists everything that is lacking.
    files = fetch_files({RELEASES["m2l"].repo: RELEASES["m2l"].files, AUTHORS_REPO: [AUTHORS_FILE]})
    checkpoint = files[AUTHORS_FILE]
    digest = sha256_of(checkpoint)
    if digest != convert.AUTHORS_SHA256:
        cause = f"its SHA-256 is {digest[:12]}…, not the release's {convert.AUTHORS_SHA256[:12]}…"
        remedy = f"Delete {checkpoint.resolve()} and try again, or run `loudar convert` on it if you trust it."
        raise LoudarError(f"{checkpoint}: {cause}. {remedy}")
    dit, codec = read_dit(checkpoint), load_codec("m2l")
    conversion = convert.describe(checkpoint, digest, dit, codec, {**convert.DEFAULTS, "heads": AUTHORS_HEADS})
    with atomic_folder(folder) as temporary:
        save_codec(codec, temporary)
        card = convert.model_card(checkpoint, digest, conversion)
        write_folder(temporary, conversion.spec, {"network": dit.params}, card)
