"""A program written against a release keeps working. Each surface_*.json is from that commit, and never changes."""

import json
from pathlib import Path

import pytest

import loudar_jax as lj
from tests.released.surface import surface

pytestmark = pytest.mark.parametrize("release", ["24aeab4", "a180440"])


@pytest.fixture
def then(release):
    return json.loads(Path(__file__).with_name(f"surface_{release}.json").read_text())


@pytest.fixture(scope="module")
def now():
    return surface()


def test_every_name_flag_and_setting_is_still_there(then, now):
    assert [name for kind in then for name in then[kind] if name not in now[kind]] == []


def test_every_call_still_binds_as_it_did(then, now):
    for name, old in then["callables"].items():
        new = now["callables"][name]
        assert new["positional"][: len(old["positional"])] == old["positional"], name
        assert set(old["keywords"]) <= {*new["keywords"], *new["positional"]}, name
        assert set(new["required"]) <= set(old["required"]), name


def test_tuples_that_are_unpacked_gain_no_fields(then):
    for name in {"Fit", "Info", "Outcome"} & then["callables"].keys():
        assert list(getattr(lj, name)._fields) == then["callables"][name]["positional"]
