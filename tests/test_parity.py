"""Against the PyTorch packages, with every weight randomised. Inputs are short, since the networks are full size."""

import jax
import numpy as np
import pytest

pytest.importorskip("torch")

from loudar_jax.priors.codec_files import release_files
from loudar_jax.priors.codecs import load_codec
from loudar_jax.priors.convert.torch_file import read_tensors
from scripts import check_parity as parity
from tests import oracles

pytestmark = pytest.mark.slow

MONO = parity.excerpt(None, 0.25)  # 20 spectra: two frames and a half


def assert_close(errors):
    print(errors)
    assert {stage: error for stage, error in errors.items() if not error <= parity.TOLERANCE} == {}


def test_each_stage_of_m2l(tmp_path):
    oracles.write_linear_cae(tmp_path, used=True)
    codec, oracle = load_codec("m2l", tmp_path), parity.codec_oracle("m2l", release_files("m2l", tmp_path))
    assert_close(parity.compare_stages(codec, oracle, MONO))

    # The comparison must notice even one bias in the deepest block.
    deepest = codec.params["unet"]["up_4_0"]["attention"]["out"]
    deepest["bias"] = -deepest["bias"]
    assert parity.compare_stages(codec, oracle, MONO)["U-Net"] > parity.TOLERANCE


def test_sonys_length_scale_and_clamp(tmp_path):
    oracles.write_sony(tmp_path, output_gain=30.0)
    with pytest.warns(UserWarning, match="non-commercial"):
        codec = load_codec("music2latent", tmp_path)
    oracle = parity.codec_oracle("music2latent", release_files("music2latent", tmp_path))
    assert_close(parity.compare_whole(codec, oracle, MONO))
    assert 0.01 < np.mean(np.abs(codec.decode(codec.encode(MONO), jax.random.key(0))) == 1) < 0.9


def test_the_script_on_other_sizes_and_another_variant(tmp_path, capsys):
    sizes = {"base_channels": 8, "multipliers_list": [1, 2], "freq_downsample_list": [0], "cond_channels": 8}
    sizes |= {"layers_list": [1, 1], "layers_list_encoder": [1, 1], "num_bottleneck_layers": 1}
    sizes |= {"attention_list": [0, 0], "attention_list_encoder": [0, 0], "bottleneck_base_channels": 16}
    oracles.write_linear_cae(tmp_path, "0a3afbec", hop=64, **sizes)
    assert parity.main(["--codec", "lin-cae", "--source", str(tmp_path), "--seconds", "0.2"]) == 0
    assert capsys.readouterr().out.count(" ok\n") == 8


def test_scales():
    theirs = pytest.importorskip("linear_cae.inference")
    for name, run in theirs.id_to_hash.items():
        assert parity.RULES[name].scale == theirs.id_to_scale_factor[name]
        assert parity.RELEASES[name].repo == theirs.HF_REPO
        assert parity.RELEASES[name].files[0].startswith(f"{run}_weights/")


@pytest.mark.parametrize("sizes", [{}, {"width": 128, "depth": 1, "heads": 1}], ids=["paper", "wide heads"])
def test_the_dit_and_its_input_gradient(tmp_path, sizes):
    assert_close(parity.compare_dit(oracles.write_authors_checkpoint(tmp_path / "model.pt", **sizes)))


@pytest.mark.parametrize("protocol", [2, 5])
def test_what_torch_saves_is_read_back(tmp_path, protocol):
    torch = oracles.torch
    whole = torch.arange(24.0).reshape(2, 3, 4)
    noted = whole.clone()
    noted.note = "an attribute changes how a tensor is pickled"
    tensors = {"slice": whole[1, :, 1::2], "turned": whole.permute(2, 0, 1), "spread": whole[0, 0].expand(5, 4)}
    tensors |= {"parameter": torch.nn.Parameter(whole), "noted": noted, "half": whole.half(), "brain": whole.bfloat16()}
    tensors |= {"scalar": torch.tensor(3), "empty": torch.zeros(0, 2), "mask": whole > 5}
    others = {"module": torch.nn.Linear(2, 2), "array": np.eye(2), "set": {1}, "dtype": torch.float16}
    torch.save(tensors | others, tmp_path / "model.pt", pickle_protocol=protocol)
    found = read_tensors(tmp_path / "model.pt")
    assert {name: array.astype(float).tolist() for name, array in found.items()} == {
        name: tensor.double().tolist() for name, tensor in tensors.items()
    }
