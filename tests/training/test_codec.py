"""A trained codec, and a prior over it."""

import shutil

import jax
import numpy as np
import pytest

import loudar_jax as lj
from tests.tiny_priors import snr_db, voice
from tests.training.tiny import TINY, make_corpus, records

CODEC = TINY | {"steps": 30, "network.latent": 12, "network.stride": 4, "network.frames": 16, "batch": 4}
CODEC |= {"checkpoint.every": 30, "data.augment": False, "data.stride": 1, "storage": "float16"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("codec")
    lj.train_prior(make_corpus(folder / "data"), folder / "codec", "codec", CODEC)
    return folder


def test_it_learns_and_its_folder_is_a_codec(folder):
    losses = [record["loss"] for record in records(folder / "codec")]
    assert losses[-1] < 0.6 * losses[0]
    codec = lj.load_codec("learned", folder / "codec")
    assert (codec.channels, codec.hop) == (12, 4 * 768)
    assert codec.encode(voice(1.0)[: codec.samples_for(5)]).shape == (5, 12)


@pytest.mark.parametrize("samples", [3000, 9216, 9217])
def test_no_change_of_the_latent_gives_the_recording_back(folder, samples):
    codec, audio, key = lj.load_codec("learned", folder / "codec"), voice(1.0)[:samples, None], jax.random.key(0)
    z = jax.jit(codec.encode_segment)(audio, 0.0)
    same, changed = (jax.jit(codec.decode_segment)(audio, z, 0 * z + change, key) for change in (0.0, 1.0))
    assert snr_db(audio, same) > 80
    assert snr_db(audio, changed) < 40


@pytest.mark.slow
def test_a_prior_holds_its_codec_and_restores_without_the_codecs_folder(folder, tmp_path):
    shutil.copytree(folder / "codec", tmp_path / "codec")
    own = {"steps": 2, "codec.source": str(tmp_path / "codec"), "sampler.steps": 2, "data.stride": 1}
    lj.train_prior(folder / "data", tmp_path / "prior", "latent", TINY | own)
    shutil.rmtree(tmp_path / "codec")
    lj.save_prior(lj.load_prior(tmp_path / "prior"), tmp_path / "copy")
    prior, take = lj.load_prior(tmp_path / "copy"), voice(0.3)
    np.testing.assert_array_equal(prior.codec.encode(take), lj.load_codec("learned", folder / "codec").encode(take))
    assert -90 < snr_db(take, lj.restore(take, 48_000, prior)) < 60  # bounded, even with such weights


@pytest.mark.parametrize(
    ("config", "overrides", "message"),
    [
        ("latent", {}, "codec.source"),
        ("latent", {"codec.source": "."}, "holds no codec.safetensors"),
        ("codec", {"network.architecture": "dit"}, "--config codec"),
        ("codec", {"network.stride": 0}, "at least 1"),
        ("personal", {"network.architecture": "autoencoder"}, "--config codec"),
    ],
)
def test_a_wrong_config_names_the_remedy(folder, tmp_path, config, overrides, message):
    with pytest.raises(lj.LoudarError, match=message):
        lj.train_prior(folder / "data", tmp_path / "out", config, overrides)
