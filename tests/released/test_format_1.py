"""What users stored with release 24aeab4. That commit wrote everything in format_1/, which must never be rewritten."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from safetensors.numpy import load_file

import loudar_jax as lj
from loudar_jax.training.preparing.setup import Request, set_up
from tests.released.specs import holds

FROZEN = Path(__file__).with_name("format_1")


@pytest.mark.parametrize("kind", ["diffusion", "hybrid", "conditional", "regressor"])
def test_a_prior_gives_the_estimate_that_it_gave_then(kind):
    prior, then = lj.load_prior(FROZEN / kind), np.load(FROZEN / "estimates.npz")
    z0 = jax.jit(prior.estimate)(jax.random.key(0), then["z_y"]).z0
    assert prior.kind == kind
    assert np.abs(then[kind] - then["z_y"]).mean() > 0.01
    assert np.abs(z0 - then[kind]).mean() < 1e-4


@pytest.mark.parametrize("kind", ["diffusion", "hybrid", "conditional", "regressor"])
def test_every_stored_setting_is_in_the_spec(kind):
    assert holds(lj.load_prior(FROZEN / kind).spec, json.loads((FROZEN / kind / "prior.json").read_text()))


def test_a_checkpoint_resumes_to_the_weights_that_it_would_have_reached(tmp_path):
    shutil.copytree(FROZEN / "checkpoints", tmp_path / "prior.training" / "checkpoints")
    settings = json.loads((FROZEN / "run.json").read_text())  # at batch 2, where today's EMA is another
    lj.train_prior(
        FROZEN / "corpus", tmp_path / "prior", None, settings | {"steps": 4, "log.every": 1, "log.previews": 0}
    )
    steps = [json.loads(line)["step"] for line in (tmp_path / "prior.training/metrics.jsonl").read_text().splitlines()]
    assert min(steps) > 2
    weights = load_file(tmp_path / "prior" / "weights.safetensors")
    for name, then in np.load(FROZEN / "weights_at_step_4.npz").items():
        np.testing.assert_allclose(weights[name], then, atol=2e-4)

    # Its newer checkpoint keeps the rule: the 1,500 steps that the config meant then, and a decay at each.
    assert not (tmp_path / "prior.training" / "checkpoints" / "2").exists()
    with set_up(Request(FROZEN / "corpus", tmp_path / "prior", None, settings), None) as setup:
        assert (setup.run.config.steps, setup.run.config.ema.examples) == (1500, 2)


def test_a_checkpoint_that_holds_no_prior_says_how_to_get_one():
    with pytest.raises(lj.LoudarError, match="Resume the run"):
        lj.load_prior(FROZEN / "checkpoints" / "2")
