import json
import sys
from unittest.mock import MagicMock

import numpy as np
import pytest
import soundfile as sf
import soxr

from loudar_jax.effects.capture import BLOCK, play
from loudar_jax.effects.nam_file import ACTIVATIONS, find_captures, load_capture
from loudar_jax.errors import LoudarError
from tests.tiny_captures import tiny_capture, write_capture

NOISE = np.random.default_rng(0).normal(0, 0.3, 3 * BLOCK + 17).astype(np.float32)


@pytest.fixture
def load(tmp_path):
    return lambda model=None, **settings: load_capture(write_capture(tmp_path / "amp.nam", model, **settings))


def snr_db(expected, actual):
    return 10 * np.log10(np.sum(expected**2) / np.sum((expected - actual) ** 2))


def test_one_channel_by_hand_across_blocks(load):
    model = tiny_capture(dilations=[5000, 1])
    model["config"]["layers"] = [model["config"]["layers"][0] | {"channels": 1, "head_size": 1, "head_bias": True}]
    # Entry; for each layer two taps, their bias, the mix-in, the residual and its bias; the head, its bias; the scale.
    model["weights"] = [2, 0.5, -1, 0.1, 0.3, 0.7, 0.2, 0.4, 0.6, -0.3, 0.9, 5, 5, 1.5, 0.05, 0.25]
    x = np.pad(NOISE, (6000, 0))
    first = np.tanh(0.5 * np.roll(2 * x, 5000) * (np.arange(len(x)) > 5000) - 2 * x + 0.1 + 0.3 * x)
    hidden = 2 * x + 0.7 * first + 0.2
    second = np.tanh(0.4 * np.roll(hidden, 1) + 0.6 * hidden - 0.3 + 0.9 * x)
    expected = 0.25 * (1.5 * (first + second) + 0.05)
    np.testing.assert_allclose(play(load(model), NOISE, 48000), expected[6000:], atol=1e-6)


def test_audio_of_any_length_and_rate_is_played_and_left_alone(load):
    audio = NOISE.copy()
    for length, rate in (0, 48000), (1, 96000), (2, 8000), (BLOCK, 48000), (9999, 44100):
        wet = play(load(seed=length), audio[:length], rate)
        assert (wet.shape, wet.dtype) == ((length,), np.float32)
    np.testing.assert_array_equal(audio, NOISE)


def test_the_network_runs_at_its_own_rate(load):
    tone = 0.3 * np.sin(np.arange(24000) / 20) * np.hanning(24000)
    expected = soxr.resample(play(load(), tone, 48000), 48000, 32000)
    assert snr_db(expected[500:-500], play(load(), soxr.resample(tone, 48000, 32000), 32000)[500:-500]) > 60


def first_stack(**changes):
    model = tiny_capture()
    model["config"]["layers"][0].update(changes)
    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (tiny_capture() | {"architecture": "LSTM"}, "architecture LSTM is not supported"),
        (tiny_capture() | {"config": tiny_capture()["config"] | {"head": {"channels": 4}}}, "option head is not"),
        (first_stack(activation="GELU"), "activation GELU is not supported"),
        (first_stack(activation={"type": "Hardtanh", "max_val": 2}), "activation .* is not supported"),
        (first_stack(conv_pre_film={"active": True}), "option conv_pre_film is not supported"),
        (first_stack(layer1x1={"active": False, "groups": 1}), "option layer1x1 is not supported"),
        (first_stack(dilations=[1, 10**12]), "hears .* is not supported"),
        (first_stack(dilations=[1, -1]), "is not a Neural Amp Modeler capture"),
        (first_stack(channels=10**12), "fewer weights"),
        (tiny_capture() | {"weights": [0.1] * 1000}, "more weights"),
        (tiny_capture() | {"weights": [float("nan")]}, "is not a Neural"),
        (tiny_capture() | {"sample_rate": 1}, "is not a Neural"),
        ({"architecture": "WaveNet"}, "'config' is missing"),
        ([1], "is not a Neural"),
    ],
)
def test_what_cannot_be_played_is_refused_in_one_line(load, model, message):
    with pytest.raises(LoudarError, match=f"^[^\n]*amp.nam: [^\n]*{message}[^\n]*$"):
        load(model)


@pytest.mark.parametrize(
    "content", [b"", b"RIFF\xff\xfe\0", b"[" * 100_000, json.dumps(tiny_capture()).encode()[:-9]], ids=len
)
def test_junk_is_refused(tmp_path, content):
    (tmp_path / "amp.nam").write_bytes(content)
    with pytest.raises(LoudarError, match="is not a Neural Amp Modeler capture"):
        load_capture(tmp_path / "amp.nam")


def test_an_overflow_is_an_error_and_not_audio(load):
    model = tiny_capture(activation="ReLU")
    with pytest.raises(LoudarError, match="overflows"):
        play(load(model | {"weights": [1e20] * len(model["weights"])}), NOISE, 48000)


@pytest.fixture
def nam(monkeypatch):
    """The package's models, without its trainer and file readers, whose dependencies are many."""
    pytest.importorskip("torch")
    for unused in "librosa", "wavio", "nam.train":
        monkeypatch.setitem(sys.modules, unused, MagicMock())
    return pytest.importorskip("nam.models")


def by_the_package(network, audio):
    import torch

    with torch.no_grad():
        return network(torch.from_numpy(audio)).numpy()


def from_old_format(nam, model):
    """Since its release 0.13, the package reads only the newer names of the head's size and of a gate."""
    for stack in model["config"]["layers"]:
        stack["head"] = {"out_channels": stack.pop("head_size"), "kernel_size": 1, "bias": stack.pop("head_bias")}
        if stack.pop("gated"):
            stack["activation"] = {"name": "PairMultiply", "primary": stack["activation"], "secondary": "Sigmoid"}
    return nam.init_from_nam(model)


@pytest.mark.slow
def test_real_captures_sound_as_in_the_package(nam, shared):
    guitar = sf.read(min((shared / "audio/guitar/test/nam").iterdir()), 24000, 48000, dtype="float32")[0]
    paths = sorted((shared / "audio/captures").glob("*.nam"))
    assert paths
    for path in paths:
        expected = by_the_package(from_old_format(nam, json.loads(path.read_text())), guitar)
        assert snr_db(expected, play(load_capture(path), guitar, 48000)) > 90, path.name


@pytest.mark.slow
@pytest.mark.parametrize(("activation", "gated"), [*((name, False) for name in ACTIVATIONS), ("Tanh", True)])
def test_every_activation_is_the_package_s(nam, load, activation, gated):
    expected = by_the_package(from_old_format(nam, tiny_capture(0, activation, gated)), NOISE)
    assert snr_db(expected, play(load(activation=activation, gated=gated), NOISE, 48000)) > 90


@pytest.mark.slow
@pytest.mark.parametrize("slimmable", [False, True])
def test_what_the_package_exports_today_plays(nam, load, tmp_path, monkeypatch, slimmable):
    from tests.oracles import randomise

    head = {"out_channels": 1, "kernel_size": 1 if slimmable else 16, "bias": True}
    activation = {"name": "LeakyReLU", "negative_slope": 0.2}
    stack = {"input_size": 1, "condition_size": 1, "channels": 3, "head": head, "activation": activation}
    stack |= {"kernel_size": [6, 15, 6], "dilations": [1, 13, 239]}
    if slimmable:
        stack["slimmable"] = {"method": "slice_channels_uniform", "kwargs": {"allowed_channels": [2, 3]}}
    settings = {"layers_configs": [stack], "head_scale": 0.1, "sample_rate": 48000}
    network = randomise(nam.wavenet.WaveNet.init_from_config(settings))
    monkeypatch.setattr(network, "_get_non_user_metadata", dict)  # it would read a WAV file to measure loudness
    network.export(tmp_path)
    model = json.loads((tmp_path / "model.nam").read_text())
    sizes = [{"max_value": 1.0, "model": model}, {"max_value": 0.5, "model": tiny_capture()}]
    for content in model, {"architecture": "SlimmableContainer", "config": {"submodels": sizes}, "weights": []}:
        assert snr_db(by_the_package(network, NOISE), play(load(content), NOISE, 48000)) > 90


def test_a_folder_of_captures_skips_what_cannot_be_run(tmp_path):
    (tmp_path / "__MACOSX").mkdir()
    write_capture(tmp_path / "a.nam"), (tmp_path / "__MACOSX/._a.nam").write_bytes(b"\0")
    (tmp_path / "b.nam").write_text('{"architecture": "LSTM"}')
    notes = []
    assert [capture.path.name for capture in find_captures(tmp_path, notes.append)] == ["a.nam"]
    assert len(notes) == 1
    assert "b.nam: the architecture LSTM" in notes[0]
