import shutil

import pytest

from loudar_jax.errors import LoudarError
from loudar_jax.priors import hub as hub_module
from loudar_jax.priors.codec_files import save_codec
from loudar_jax.priors.codecs import load_codec
from loudar_jax.priors.convert import checkpoint as convert
from loudar_jax.priors.convert.m2l_release import RELEASES
from loudar_jax.priors.downloads import CHECKSUMS, manual_folder
from loudar_jax.priors.folder import write_folder
from loudar_jax.priors.hub import AUTHORS_FILE, AUTHORS_REPO
from loudar_jax.priors.loading import load_prior
from loudar_jax.priors.parsing import parse
from loudar_jax.priors.recipes import new_spec
from loudar_jax.storage.digests import sha256_of
from tests.checkpoints import dit_params, dit_state, write_checkpoint, write_release
from tests.stand_in_hub import hub  # noqa: F401
from tests.tiny_m2l import tiny_m2l

# ruff: noqa: F811
CODEC_REPO, CODEC_WEIGHTS = RELEASES["m2l"].repo, RELEASES["m2l"].files[0]


@pytest.fixture
def released(hub, monkeypatch):
    """Small stand-ins for the authors' checkpoint and its codec, on the hub."""
    write_release(hub.root / CODEC_REPO, tiny_m2l())
    monkeypatch.setitem(CHECKSUMS, CODEC_WEIGHTS, sha256_of(hub.root / CODEC_REPO / CODEC_WEIGHTS))
    checkpoint = write_checkpoint(hub.root / AUTHORS_REPO / AUTHORS_FILE, {"ema": dit_state()})
    monkeypatch.setattr(convert, "AUTHORS_SHA256", sha256_of(checkpoint))
    monkeypatch.setattr(hub_module, "AUTHORS_HEADS", 2)
    return checkpoint


def test_the_authors_prior_is_downloaded_and_converted_once(hub, released, tmp_path):
    prior = load_prior("msvento/loudar")
    assert (prior.spec["sampler"]["inner_steps"], prior.spec["sampler"]["learning_rate"]) == (1, 1e-3)
    assert (prior.codec.name, prior.sample_rate) == ("m2l", 48_000)
    hub.requests.clear()
    shutil.rmtree(tmp_path / "hf")
    assert load_prior("msvento/loudar").fingerprint == prior.fingerprint
    assert not hub.requests


def test_another_file_under_the_authors_name_is_refused(hub, released, tmp_path):
    write_checkpoint(released, {"ema": dit_state(dit_params(seed=1))})
    with pytest.raises(LoudarError, match="SHA-256"):
        load_prior("msvento/loudar")
    assert not (tmp_path / "cache" / "priors").exists()


@pytest.mark.parametrize(("unknown", "asked"), [([], {"6de0a99b"}), (["6de0a99b"], {"6de0a99b", "main"})])
def test_the_authors_checkpoint_is_asked_for_at_its_revision(hub, released, unknown, asked):
    hub.unknown_revisions.update(unknown)
    load_prior("msvento/loudar")
    assert {path.split("/")[4] for path in hub.requests if path.endswith(AUTHORS_FILE)} == asked


def test_other_weights_under_the_codecs_name_are_refused_unless_put_there_by_hand(hub):
    write_release(hub.root / CODEC_REPO, tiny_m2l())
    with pytest.raises(LoudarError, match=r"SHA-256 is .* not the release's 405499f959fb.* copy it into"):
        load_codec("m2l")
    manual_folder(CODEC_REPO).mkdir(parents=True)
    shutil.copy(hub.root / CODEC_REPO / CODEC_WEIGHTS, manual_folder(CODEC_REPO))
    assert load_codec("m2l").sizes == tiny_m2l().sizes


def test_offline_the_error_gives_steps_that_work(hub, released):
    hub.go_offline()
    with pytest.raises(LoudarError) as raised:
        load_prior("msvento/loudar")
    assert "\n" not in str(raised.value)
    for repo, files in {CODEC_REPO: RELEASES["m2l"].files, AUTHORS_REPO: [AUTHORS_FILE]}.items():
        assert f"{', '.join(files)} from https://huggingface.co/{repo} into {manual_folder(repo)}" in str(raised.value)
        manual_folder(repo).mkdir(parents=True)
        for file in files:
            shutil.copy(hub.root / repo / file, manual_folder(repo))
    assert load_prior("msvento/loudar").kind == "diffusion"
    assert not hub.requests


def test_a_codec_is_downloaded_once(hub, released):
    load_codec("m2l")
    hub.requests.clear()
    assert load_codec("m2l").sizes == tiny_m2l().sizes
    assert not hub.requests


def test_a_repo_that_holds_a_prior_folder(hub):
    folder = hub.root / "lab" / "cello"
    spec = new_spec(kind="diffusion", codec="m2l", network={"width": 64, "depth": 1, "heads": 2, "frames": 8})
    write_folder(folder, parse(spec), {"network": dit_params()}, "# Cello")
    save_codec(tiny_m2l(), folder)
    (folder / "training.log").write_text("not needed")
    assert load_prior("lab/cello").fingerprint == load_prior(folder).fingerprint
    assert not any("training.log" in request for request in hub.requests)
    hub.go_offline()
    assert load_prior("lab/cello").typed == parse(spec)


def test_repos_that_hold_no_prior(hub):
    write_checkpoint(hub.root / "lab" / "other" / "model.pt", {})
    (hub.root / "lab" / "other" / "README.md").write_text("# Other")
    with pytest.raises(LoudarError, match=r"has no prior\.json.*loudar convert"):
        load_prior("lab/other")
    with pytest.raises(LoudarError, match="no such folder or hub repo"):
        load_prior("lab/absent")
    with pytest.raises(LoudarError, match="not a valid hub repo"):
        load_prior("lab/a--b")
    hub.go_offline()
    with pytest.raises(LoudarError, match=r"cannot be reached.*prior\.json, weights\.safetensors"):
        load_prior("lab/unseen")
