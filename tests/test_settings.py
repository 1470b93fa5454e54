import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.errors import UsageError
from loudar_jax.settings import override, parse_overrides

SETTINGS = {"sampler": {"steps": 30, "zeta": 0.5, "start": "noise"}, "remat": False, "include": ["a"]}
VALUES = st.one_of(st.booleans(), st.integers(), st.floats(allow_nan=False), st.lists(st.integers()), st.text())


def apply(*assignments):
    return override(SETTINGS, parse_overrides(assignments))


@given(VALUES)
def test_any_json_value_comes_back(value):
    assert parse_overrides([f"key={json.dumps(value)}"]) == {"key": value}


@given(st.sampled_from(["sampler.steps", "sampler.zeta", "sampler.start", "remat", "include", "x"]), st.text())
def test_any_text_is_taken_or_refused_with_a_message(key, text):
    try:
        result = apply(f"{key}={text}")
    except UsageError as error:
        assert key in str(error)
    else:
        assert [type(value) for value in result["sampler"].values()] == [int, float, str]


def test_values_are_read_as_people_type_them():
    result = apply("sampler.steps = 1e3", "sampler.zeta=1", "remat=True", "include=x*, y", "sampler.start=a=b")
    assert result == {"sampler": {"steps": 1000, "zeta": 1.0, "start": "a=b"}, "remat": True, "include": ["x*", "y"]}
    assert SETTINGS["sampler"]["steps"] == 30


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("zeta=1", "Did you mean sampler.zeta"),
        ("sampler.stpes=1", "Did you mean sampler.steps"),
        ("sampler.steps=1.5", "whole number"),
        ("sampler.zeta=0,5", "a number"),
        ("sampler.zeta=nan", "finite"),
        ("sampler.steps", "key=value"),
    ],
)
def test_a_mistake_is_named(assignment, message):
    with pytest.raises(UsageError, match=message):
        apply(assignment)
