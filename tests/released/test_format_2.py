"""A prior in format 2, with every part that it added. Nothing in format_2/ must ever be rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.effects.kinds import EFFECT_KINDS
from tests.released.specs import holds

FROZEN = Path(__file__).with_name("format_2")


def test_a_two_stage_prior_writes_the_audio_that_it_wrote_then():
    then = np.load(FROZEN / "restored.npz")
    with pytest.warns(UserWarning, match="removed no"):  # Every kind is asked for, as the listener hears none in it.
        restored = lj.restore(then["take"], 48_000, FROZEN / "hybrid", only=EFFECT_KINDS)
    change = np.std(then["restored"] - then["take"])
    assert change > 0.05 * np.std(then["take"])
    assert np.std(restored - then["restored"]) < 0.01 * change


def test_every_stored_setting_is_in_the_spec():
    stored = json.loads((FROZEN / "hybrid" / "prior.json").read_text())
    assert stored["format_version"] == 2
    assert holds(lj.load_prior(FROZEN / "hybrid").spec, stored)
