import jax
import numpy as np
import pytest

from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.priors.codec_files import CODEC_FILE, save_codec
from loudar_jax.priors.codecs import codec_of_prior, load_codec
from loudar_jax.priors.convert.m2l_release import released_names
from loudar_jax.priors.parsing import parse
from loudar_jax.priors.recipes import new_spec
from tests.checkpoints import state_dict, write_checkpoint, write_release
from tests.tiny_m2l import TINY, tiny_m2l

RUN = "1511f18a_weights"
WEIGHTS = "autoencoder_inference_model_last.pth"


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("inside", ["", RUN, f"{RUN}/{WEIGHTS}"])
def test_source_is_the_repo_its_subfolder_or_the_file(tmp_path, inside):
    write_release(tmp_path, tiny_m2l())
    assert_same(load_codec("m2l", tmp_path / inside), tiny_m2l())


def test_variants_are_not_mixed_up(tmp_path):
    for seed, name in enumerate(["m2l", "lin-cae", "lin-cae-2"]):
        write_release(tmp_path, tiny_m2l(name, seed))
    assert_same(load_codec("lin-cae-2", tmp_path), tiny_m2l("lin-cae-2", 2))
    with pytest.raises(UsageError, match="holds m2l, not lin-cae"):
        load_codec("lin-cae", tmp_path / RUN)
    save_codec(tiny_m2l(), tmp_path)
    with pytest.raises(LoudarError, match="holds m2l, not lin-cae"):
        load_codec("lin-cae", tmp_path)


def test_sonys_weights_say_that_they_are_non_commercial(tmp_path):
    save_codec(tiny_m2l("music2latent"), tmp_path)
    with pytest.warns(UserWarning, match="non-commercial"):
        load_codec("music2latent", tmp_path)


def test_a_prior_keeps_its_codec(tmp_path):
    save_codec(tiny_m2l(), tmp_path)
    sizes = {"width": 8, "depth": 1, "heads": 1, "frames": 8}
    assert_same(codec_of_prior(parse(new_spec(kind="diffusion", codec="m2l", network=sizes)), tmp_path), tiny_m2l())
    with pytest.raises(LoudarError, match="takes 32 channels"):
        codec_of_prior(parse(new_spec(kind="diffusion", codec="m2l", network=sizes | {"channels": 32})), tmp_path)
    (tmp_path / CODEC_FILE).write_bytes((tmp_path / CODEC_FILE).read_bytes()[:-9])
    with pytest.raises(LoudarError, match="cannot read the codec"):
        load_codec("m2l", tmp_path)


def test_every_fault_of_a_state_dict_is_listed(tmp_path):
    state = state_dict(tiny_m2l().params, released_names(TINY), "module.generator.")
    del state["module.generator.norm_out.bias"]
    state["module.generator.extra"] = state["stray"] = state["module.generator.conv_inp.weight"] = np.zeros(3)
    state["module.generator.conv_out.bias"] = np.full(2, np.nan)
    write_checkpoint(write_release(tmp_path, tiny_m2l()) / RUN / WEIGHTS, state)
    faults = r"1 missing: norm_out.bias; 2 unexpected: extra, stray .*1 misshapen: conv_inp.weight .*finite: conv_out"
    with pytest.raises(LoudarError, match=faults):
        load_codec("m2l", tmp_path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("padding_mode: reflect", "padding_mode must be zeros"),
        ("hop: 256", "differs from that in frontend"),
        ("layers_list: [1, 1]", "number of levels"),
        ("num_bottleneck_layers: 1000000", "too large"),
        ("base_channels: wide", "malformed"),
        ("<html>", "not a short YAML file"),
        ("a: !!python/object/apply:os.getcwd []", "cannot read"),
    ],
)
def test_settings_that_we_would_misread_are_refused(tmp_path, text, cause):
    (write_release(tmp_path, tiny_m2l()) / RUN / "generator_kwargs_last.yaml").write_text(text)
    with pytest.raises(LoudarError, match=cause):
        load_codec("m2l", tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_saved_on_windows(tmp_path, encoding):
    path = write_release(tmp_path, tiny_m2l()) / RUN / "generator_kwargs_last.yaml"
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert load_codec("m2l", tmp_path).sizes == TINY


def test_wrong_names_and_places(tmp_path):
    with pytest.raises(UsageError, match="mel, m2l, lin-cae, lin-cae-2, music2latent"):
        load_codec("encodec")
    with pytest.raises(LoudarError, match=f"no such folder. Fetch {RUN}/{WEIGHTS}"):
        load_codec("m2l", tmp_path / "absent")
