"""Priors in format 3, with a learned codec, inverses and a selective network. format_3/ must never be rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest

import loudar_jax as lj
from tests.released.specs import holds

FROZEN = Path(__file__).with_name("format_3")


@pytest.mark.parametrize(("name", "keep"), [("latent", None), ("hybrid", "tone")])
def test_a_prior_keeps_its_settings_and_writes_the_audio_that_it_wrote_then(name, keep):
    then, prior = np.load(FROZEN / "restored.npz"), lj.load_prior(FROZEN / name)
    assert holds(prior.spec, json.loads((FROZEN / name / "prior.json").read_text()))
    change = np.std(then[name] - then["take"])
    assert change > 0.02 * np.std(then["take"])
    assert np.std(lj.restore(then["take"], 48_000, prior, keep=keep) - then[name]) < 0.02 * change
