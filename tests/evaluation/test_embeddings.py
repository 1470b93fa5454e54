"""The paper's weights are never fetched here: the adapters run on random weights, or on stand-ins."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import fftconvolve

from loudar_jax.audio.samples import loudest_rms
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.embeddings.embedding import Embedding, cached_vector
from loudar_jax.evaluation.embeddings.loading import load_embedding
from loudar_jax.evaluation.metrics import cosine_distance

RATE = 16_000
DRY = sung_phrase(2, RATE, 0)
TAIL = np.random.default_rng(0).standard_normal(RATE) * np.exp(-np.arange(RATE) / 3000) / 40


def reverberant(amount):
    return DRY + amount * fftconvolve(DRY, TAIL)[: len(DRY)]


def check_hears_reverb(embedding):
    clean = embedding(DRY, RATE)
    quiet, little, much = (cosine_distance(clean, embedding(x, RATE)) for x in (DRY / 50, *map(reverberant, (0.05, 1))))
    assert quiet < 1e-6 < little < much


def test_the_default_hears_reverb_and_not_level():
    check_hears_reverb(load_embedding("mel-stats"))


@pytest.mark.parametrize("stereo", [False, True])
@pytest.mark.parametrize("channels", [1, 2, 6])
def test_a_model_gets_its_own_rate_channels_and_level(stereo, channels):
    def describe(audio):
        assert audio.dtype == np.float32 and audio.flags.c_contiguous
        return [*audio.shape, 20 * np.log10(loudest_rms(audio.T, 8000))]

    vector = Embedding("probe", "", 8000, describe, stereo)(np.tile(DRY[:, None], channels), RATE)
    assert vector == pytest.approx([1 + stereo, 16_000, -18], abs=1e-3)


def test_the_cache_goes_by_samples_and_weights_and_survives_damage(cache):
    calls = []
    counting = Embedding("counting", "v1", RATE, lambda audio: calls.append(0) or [len(calls)])
    assert [cached_vector(counting, DRY.copy(), RATE)[0] for _ in range(2)] == [1, 1]
    assert cached_vector(counting, DRY[::-1], RATE) == [2]
    assert cached_vector(counting, DRY, 8000) == [3]
    assert cached_vector(replace(counting, fingerprint="v2"), DRY, RATE) == [4]
    for entry in cache.rglob("*.npy"):
        entry.write_bytes(entry.read_bytes()[:-2])
    assert [cached_vector(counting, DRY, RATE)[0] for _ in range(2)] == [5, 5]


def test_a_cache_that_cannot_be_written_is_no_failure(cache):
    cache.write_text("a file in the way")
    assert cached_vector(Embedding("one", "", RATE, lambda audio: [1]), DRY, RATE) == [1]


@pytest.mark.parametrize(
    ("name", "module", "remedy", "runs_code"),
    [
        ("afx-rep", "st_ito", "csteinmetz1/st-ito", True),
        ("fxencoder", "fxencoder_plusplus", r"\[fxencoder\]", True),
        ("singer", "torch", r"\[singer\]", True),
        ("clap", "torch", r"\[transformers\]", False),
    ],
)
def test_a_missing_package_names_its_remedy(monkeypatch, tmp_path, name, module, remedy, runs_code):
    monkeypatch.setitem(sys.modules, module, None)
    notices = []
    with pytest.raises(LoudarError, match=remedy):
        load_embedding(f"{name}={tmp_path}", notices.append)
    assert any("can run code" in notice for notice in notices) == runs_code


@pytest.fixture
def torch():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    return torch


def save_tiny(kind, folder):
    hf = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    if kind == "wav2vec2":
        model, extractor = (
            hf.Wav2Vec2ForCTC(hf.Wav2Vec2Config(conv_dim=[8] * 7, **sizes)),
            hf.Wav2Vec2FeatureExtractor(),
        )
    elif kind == "encodec":
        config = hf.EncodecConfig(hidden_size=8, num_filters=4, num_lstm_layers=1, codebook_size=4)
        model, extractor = hf.EncodecModel(config), hf.EncodecFeatureExtractor()
    else:
        audio = {"patch_embeds_hidden_size": 8, "hidden_size": 64, "depths": [1] * 4, "num_attention_heads": [1] * 4}
        model = hf.ClapModel(hf.ClapConfig(audio_config=audio, text_config=sizes | {"vocab_size": 9}))
        extractor = hf.ClapFeatureExtractor(truncation="rand_trunc")
    model.save_pretrained(folder)
    extractor.save_pretrained(folder)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "size"), [("wav2vec2", 16), ("encodec", 8), ("clap", 512)])
def test_transformers_models_on_random_weights(torch, tmp_path, kind, size):
    name = f"clap={tmp_path}" if kind == "clap" else str(tmp_path)
    save_tiny(kind, tmp_path)
    embedding, long = load_embedding(name), np.tile(DRY, 6)
    vector = embedding(long, RATE)
    assert vector.shape == (size,)
    np.testing.assert_array_equal(vector, embedding(long, RATE))
    assert not np.array_equal(vector, embedding(reverberant(1), RATE))
    assert np.isfinite(embedding(np.zeros(10), RATE)).all()
    assert load_embedding(name).fingerprint == embedding.fingerprint
    save_tiny(kind, tmp_path)
    assert load_embedding(name).fingerprint != embedding.fingerprint


@pytest.mark.slow
def test_a_folder_without_a_model_is_one_line(torch, tmp_path):
    pytest.importorskip("transformers")
    with pytest.raises(LoudarError, match=r"\A[^\n]*does not load as an audio embedding[^\n]*\Z"):
        load_embedding(str(tmp_path))


@pytest.mark.slow
def test_whisper_hears_reverb_and_not_level(torch):
    pytest.importorskip("transformers")
    try:
        embedding = load_embedding("openai/whisper-tiny")
    except LoudarError as error:
        if not isinstance(error.__cause__, OSError):
            raise
        pytest.skip(f"cannot download: {error}")
    check_hears_reverb(embedding)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_singer_runs_a_torchscript_file(torch, tmp_path):
    model = torch.nn.Sequential(torch.nn.AdaptiveMaxPool1d(8), torch.nn.Dropout(), torch.nn.Linear(8, 1000))
    (tmp_path / "byol").mkdir()
    torch.jit.script(model).save(str(tmp_path / "byol/model.ts"))
    embedding = load_embedding(f"singer={tmp_path}")
    assert (embedding.rate, embedding(DRY, RATE).shape) == (44_100, (1000,))
    np.testing.assert_array_equal(embedding(DRY, RATE), embedding(DRY, RATE))


@pytest.mark.slow
def test_afx_rep_takes_the_mid_embedding(torch, tmp_path, monkeypatch):
    def get_param_embeds(x, model, sample_rate):
        x /= x.abs().max()
        return {"mid": torch.tensor([[*x.shape, sample_rate]]), "side": torch.zeros(1, 4)}

    stand_in = SimpleNamespace(get_param_embeds=get_param_embeds)
    stand_in.load_param_model = lambda ckpt_path, use_gpu: torch.nn.Linear(1, 1)
    monkeypatch.setitem(sys.modules, "st_ito.utils", stand_in)
    with pytest.raises(LoudarError, match=r"afx-rep\.ckpt: no such file"):
        load_embedding(f"afx-rep={tmp_path}")
    (tmp_path / "afx-rep.ckpt").touch()
    audio = DRY.copy()
    assert load_embedding(f"afx-rep={tmp_path}")(audio, 48_000).tolist() == [1, 2, 48_000, 48_000]
    np.testing.assert_array_equal(audio, DRY)


@pytest.mark.slow
def test_fxencoder_on_random_weights(torch, tmp_path, monkeypatch, capsys):
    # Its CLAP towers take no part in this embedding, and would download their weights.
    clap = SimpleNamespace(CLAP_Module=lambda **_: SimpleNamespace(load_ckpt=lambda: None))
    monkeypatch.setitem(sys.modules, "laion_clap", clap)
    model = pytest.importorskip("fxencoder_plusplus").FxEncoderPlusPlus(text_clap_module=True).eval()
    torch.save(model.state_dict(), tmp_path / "random.pt")
    embedding = load_embedding(f"fxencoder={tmp_path / 'random.pt'}")
    stereo = np.stack([np.tile(DRY, 2), np.tile(reverberant(1), 2)], axis=1).astype(np.float32)
    stereo *= 10 ** (-18 / 20) / loudest_rms(stereo, 44_100)
    expected = model.get_fx_embedding(torch.from_numpy(stereo.T.copy())[None])[0].detach()
    np.testing.assert_allclose(embedding(stereo, 44_100), expected, atol=1e-6)
    assert not capsys.readouterr().out
