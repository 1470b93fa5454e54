import copy
import json
import shutil

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import loudar_jax as lj
from loudar_jax.priors.finding import BUNDLED
from loudar_jax.priors.folder import write_folder
from loudar_jax.priors.kinds import KINDS
from loudar_jax.priors.parsing import parse, to_settings
from loudar_jax.settings import flatten
from tests.tiny_priors import tiny_prior

SPEC = tiny_prior(kind="hybrid").spec
KEYS = sorted(flatten(SPEC))


@pytest.fixture
def folder(tmp_path):
    prior = tiny_prior()
    write_folder(tmp_path / "prior", prior.typed, prior.weights, "# A card\n")
    return tmp_path / "prior"


def edit(folder, change):
    spec = json.loads((folder / "prior.json").read_text())
    change(spec)
    (folder / "prior.json").write_text(json.dumps(spec))


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_prior_comes_back_whole_and_estimates(tmp_path, kind):
    prior = tiny_prior(kind=kind)
    write_folder(tmp_path, prior.typed, prior.weights, "")
    loaded = lj.load_prior(tmp_path)
    assert loaded.spec == prior.spec
    chex.assert_trees_all_equal(loaded.weights, prior.weights)
    assert jax.eval_shape(loaded.estimate, jax.random.key(0), np.zeros((50, 128), np.float32)).z0.shape == (50, 128)


def test_weights_are_arguments_and_equal_priors_share_a_trace(folder):
    first, second = lj.load_prior(folder), lj.load_prior(folder)
    assert len(jax.tree.leaves(first.denoise)) == len(jax.tree.leaves(first.weights))
    assert jax.tree.structure((first.denoise, first.estimate)) == jax.tree.structure((second.denoise, second.estimate))


def test_settings_change_a_copy_and_its_fingerprint(folder):
    prior = lj.load_prior(folder)
    changed = prior.with_settings({"sampler.steps": 7})
    assert (prior.sampler["steps"], changed.sampler["steps"]) == (2, 7)
    assert changed.fingerprint != prior.fingerprint == lj.load_prior(folder).fingerprint


@pytest.mark.parametrize(
    "setting",
    [
        {"sampler.steps": 0},
        {"sampler.sigma_min": 9},
        {"sampler.churn": -1},
        {"sampler.guidance": "x"},
        {"precision": "half"},
        {"sample_rate": 44_100},
        {"operator.name": "lowrank"},
        {"operator.rank": 3},
        {"sampler.solver": "ddim"},
    ],
    ids=str,
)
def test_an_impossible_setting_is_refused_by_name(folder, setting):
    with pytest.raises(lj.LoudarError, match=next(iter(setting)).split(".")[-1]):
        lj.load_prior(folder).with_settings(setting)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spec_saved_by_a_windows_editor_reads_the_same(folder, encoding):
    before, path = lj.load_prior(folder).spec, folder / "prior.json"
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert lj.load_prior(folder).spec == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda spec: spec.update(format_version=99), "Upgrade"),
        (lambda spec: spec.pop("format_version"), "format_version"),
        (lambda spec: spec.pop("kind"), "kind"),
        (lambda spec: spec["codec"].update(name="Mel"), "codec.name: expected one of mel"),
        (lambda spec: spec.update(sample_rate=44_100), "48000"),
        (lambda spec: spec["networks"]["network"].pop("depth"), "networks.network: .* missing required field `depth`"),
        (lambda spec: spec.update(format_version="one"), "'one', is not a whole number"),
        (lambda spec: spec.update(format_version=1.5), "1.5, is not a whole number"),
        (lambda spec: spec["sampler"].update(zeta=float("nan")), "zeta is nan"),
        (lambda spec: spec["operator"].update(eq_penality=1), "eq_penality"),
        (lambda spec: spec["operator"].update(eq_penalty="high"), "Expected `float`.*eq_penalty"),
        (lambda spec: spec.update(operator={"name": "unheard_of"}), r'lj.register\("operator", "unheard_of"'),
        (lambda spec: spec["sampler"].update(zetta=1), "unknown field `zetta` .*sampler"),
        (lambda spec: spec["sampler"].update(steps="many"), "Expected `int`.*sampler.steps"),
        (lambda spec: spec["networks"]["network"].update(width=64), "do not fit"),
        (lambda spec: spec["networks"]["network"].update(heads=0), ">= 1 .*heads"),
        (lambda spec: spec["networks"]["network"].update(architecture="os.system"), "architecture"),
    ],
)
def test_a_wrong_spec_is_named(folder, change, message):
    edit(folder, change)
    with pytest.raises(lj.LoudarError, match=message):
        lj.load_prior(folder)


@pytest.mark.parametrize("version", [1, 1.0, "1", "1.0"])
def test_a_version_may_be_written_as_people_write_numbers(folder, version):
    edit(folder, lambda spec: spec.update(format_version=version))
    assert lj.load_prior(folder).spec["format_version"] == 1


def test_a_missing_setting_takes_its_codecs_default(folder):
    edit(folder, lambda spec: [spec["sampler"].pop("zeta"), spec["operator"].pop("eq_penalty"), spec.pop("level")])
    assert lj.load_prior(folder).spec == tiny_prior().spec


json_values = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 40) | st.floats(-1, 9) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
)


@given(st.sampled_from(KEYS), st.integers(1, 3), json_values)
@settings(max_examples=300)
def test_any_edit_of_a_spec_is_read_or_explained(key, depth, value):
    spec = section = copy.deepcopy(SPEC)
    *path, name = key.split(".")[:depth]
    for part in path:
        section = section[part]
    section[name] = value
    try:
        typed = parse(spec)
        typed.check()
    except lj.UsageError as error:
        assert name in str(error) or any(part in str(error) for part in (*path, "heads", "architecture"))
    else:
        assert parse(to_settings(typed)) == typed


@pytest.mark.parametrize("name", ["prior.json", "weights.safetensors"])
def test_a_truncated_or_missing_file_is_named(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:200])
    with pytest.raises(lj.LoudarError, match=name):
        lj.load_prior(folder)
    (folder / name).unlink()
    with pytest.raises(lj.LoudarError, match=name):
        lj.load_prior(folder)


def test_an_unknown_name_lists_the_bundled_ones():
    with pytest.raises(lj.LoudarError, match="guitar, voice"):
        lj.load_prior("vocie")


@pytest.mark.parametrize("name", ["voice", "guitar"])
def test_a_bundled_prior_is_small_and_has_its_card(name, tmp_path):
    assert sum(path.stat().st_size for path in (BUNDLED / name).iterdir()) <= 20e6
    card = (BUNDLED / name / "README.md").read_text(encoding="utf-8")
    assert all(f"## {title}" in card for title in ("Data", "Credits", "Licence", "Limits"))
    assert "Not stated" not in card
    assert (
        lj.load_prior(shutil.copytree(BUNDLED / name, tmp_path / name)).fingerprint == lj.load_prior(name).fingerprint
    )
