from pathlib import Path

import jax
import pytest
import settings_page

from loudar_jax.errors import UsageError
from loudar_jax.priors.kinds import KINDS
from loudar_jax.training.config import defining_settings, load_config, steps_of
from loudar_jax.training.data.corpus import matches
from loudar_jax.training.model import make_model, spec_of
from loudar_jax.training.planning.slices import named_slice
from loudar_jax.training.presets import PRESETS
from tests.tiny_priors import tiny_prior

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize("source", [*PRESETS, *sorted(CONFIGS.glob("*.py"))], ids=lambda source: Path(source).name)
def test_every_config_describes_a_prior(source):
    config = load_config(source)
    base = tiny_prior() if config.kind == "hybrid" else None
    assert spec_of(config, base).networks[KINDS[config.kind].trains].width == config.network.width


def test_the_papers_settings():
    singing, guitar, released = (
        load_config(CONFIGS / f"{name}.py") for name in ("paper_singing", "paper_guitar", "released_guitar")
    )
    assert (steps_of(singing), steps_of(guitar), singing.batch) == (375_000, 175_000, 16)
    assert (singing.split.test, singing.split.validation) == (6, 2)
    assert singing.optimizer.to_dict() == {
        "name": "adamw",
        "learning_rate": 1e-4,
        "schedule": "constant",
        "warmup": 0,
        "weight_decay": 0.01,
        "b1": 0.9,
        "b2": 0.999,
        "clip": 1.0,
    }
    shapes = jax.eval_shape(make_model(spec_of(singing), singing.compute).init, jax.random.key(0))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == 67_667_072
    assert defining_settings(guitar) == defining_settings(released)
    assert [spec_of(config).sampler.inner_steps for config in (guitar, released)] == [10, 1]
    takes = ("data/item_0/item_0.wav", "data/item_0/item_0_amp_1.wav", "data/item_0/item_0_gp.wav")
    assert [matches(name, guitar.data.exclude) for name in takes] == [False, True, True]


def test_a_length_in_steps_wins_unless_one_in_examples_overrides_it():
    own = {"steps": 7, "batch": 10}
    lengths = [steps_of(load_config(own, more)) for more in ({}, {"examples": 101}, {"examples": 101, "steps": 3})]
    assert lengths == [7, 11, 3]


def test_the_page_of_settings_is_up_to_date():
    assert settings_page.PAGE.read_text(encoding="utf-8") == settings_page.page(), "Run scripts/settings_page.py."


@pytest.mark.parametrize("name", ["guitar.py", "guitar_hybrid.py"])
def test_the_guitar_prior_never_reads_test_players(name):
    include = load_config(CONFIGS / name).data.include
    names = ("train/a/1.flac", "notes/b/1.flac", "test/c/1.flac", "test/notes/1.flac")
    assert [matches(name, include) for name in names] == [True, True, False, False]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("batch", 0),
        ("ema.examples", 0),
        ("batch", "many"),
        ("seed", -1),
        ("kind", "gan"),
        ("network.heads", 3),
        ("ema.decay", 1),
        ("data.performer", "("),
        ("augment.speed", [0, 1]),
        ("augment.speed", 1.1),
        ("augment.gain_db", ["a", "b"]),
        ("augment.tilt_db", -1),
    ],
)
def test_a_bad_value_is_refused_by_its_key(key, value):
    with pytest.raises(UsageError, match=key):
        load_config("personal", {key: value})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("def get_config(): return {'optimizer': {'learning_rat': 1.0}}", "Did you mean optimizer.learning_rate"),
        ("def get_config(): pass", "return config"),
        ("config = {}", "get_config"),
        ("def get_config(:", "SyntaxError"),
    ],
)
def test_a_bad_file_gets_one_line(tmp_path, text, cause):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(UsageError, match=cause) as refusal:
        load_config(tmp_path / "mine.py")
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_file_loads_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "mine.py").write_bytes("def get_config():\r\n\treturn {'card': {'title': 'Švento'}}".encode(encoding))
    assert load_config(tmp_path / "mine.py").card.title == "Švento"
    (tmp_path / "mine.py").write_text("def get_config(): return {}", encoding="utf-16")
    with pytest.raises(UsageError, match="save it as UTF-8"):
        load_config(tmp_path / "mine.py")


def test_a_slice_has_the_memory_that_jax_takes_and_its_hosts():
    assert named_slice("8xH100", "auto").memory == 60e9
    assert named_slice("tpu7x-128", "auto")[1:3] == (128, 16)
