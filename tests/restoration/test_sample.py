import jax
import numpy as np
import pytest
import soundfile as sf
from flax import struct

from loudar_jax.priors.codec_files import save_codec
from loudar_jax.priors.folder import write_folder
from loudar_jax.restoration.sample import _decode_in_pieces
from tests.tiny_priors import tiny_prior


def saved(folder, *arguments):
    prior = tiny_prior(*arguments)
    write_folder(folder, prior.typed, prior.weights, "")
    save_codec(prior.codec, folder)
    return folder


@pytest.mark.parametrize("codec", ["mel", pytest.param("m2l", marks=pytest.mark.slow)])
def test_a_sample_has_its_length_and_follows_its_seed(loudar, tmp_path, codec):
    prior, takes = saved(tmp_path / "prior", codec), []
    for seed in 0, 0, 1:
        options = "--seconds", 0.3, "--seed", seed, "--set", "sampler.steps=3", "--overwrite"
        assert loudar("sample", "-o", tmp_path / "drawn.wav", "--prior", prior, *options).status == 0
        audio, rate = sf.read(tmp_path / "drawn.wav")
        assert (audio.shape, rate) == ((14_400,), 48_000)
        takes.append(audio)
    assert np.array_equal(takes[0], takes[1])
    assert not np.allclose(takes[0], takes[2])


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        (["--seconds", "nan"], 2, "--seconds"),
        (["--seconds", "61"], 2, "at most 60"),
        (["--set", "sampler.zeta=1"], 2, "no such setting"),
        (["--set", "sampler.steps=0"], 2, ">= 1"),
        (["-o", "drawn.txt"], 2, "no format"),
        (["-o", "mine.wav"], 1, "--overwrite"),
        (["--prior", "supervised"], 2, "no unconditional denoiser"),
    ],
)
def test_wrong_calls(loudar, tmp_path, monkeypatch, options, status, cause):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "supervised", "mel", "regressor")
    (tmp_path / "mine.wav").write_text("mine")
    outcome = loudar("sample", "-o", "drawn.wav", "--prior", saved(tmp_path / "prior"), *options)
    assert outcome.status == status
    assert cause in outcome.stderr
    assert not (tmp_path / "drawn.wav").exists()


@struct.dataclass
class NoiseCodec:
    """Decodes to fresh noise, at the amplitude that each frame gives."""

    hop = 4096

    def samples_for(self, frames):
        return frames * self.hop

    def decode(self, z, key):
        return z[:, 0].repeat(self.hop) * jax.random.normal(key, (self.samples_for(len(z)),))


@pytest.mark.parametrize("frames", [128, 129, 300])
def test_pieces_are_joined_in_place_and_without_a_dip(frames):
    amplitudes = np.random.default_rng(0).uniform(1, 3, (frames, 1)).astype(np.float32)
    audio = _decode_in_pieces(NoiseCodec(), amplitudes, jax.random.key(0))
    np.testing.assert_allclose(audio.reshape(frames, -1).std(axis=1), amplitudes[:, 0], rtol=0.06)
