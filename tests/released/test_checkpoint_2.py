"""A checkpoint of version 2, as release 0.2.0 wrote it. checkpoint_2/ must never be rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

import loudar_jax as lj

FROZEN, FIRST = Path(__file__).with_name("checkpoint_2"), Path(__file__).with_name("format_1")


def test_it_loads_as_a_prior():
    assert lj.load_prior(FROZEN / "checkpoints" / "2").spec["networks"]["network"]["width"] == 8


def test_it_resumes_to_the_weights_that_it_would_have_reached(tmp_path):
    shutil.copytree(FROZEN / "checkpoints", tmp_path / "prior.training" / "checkpoints")
    settings, steps = json.loads((FIRST / "run.json").read_text()) | {"steps": 4, "log.every": 1, "log.previews": 0}, []
    lj.train_prior(FIRST / "corpus", tmp_path / "prior", None, settings, callback=lambda x, _: steps.append(x["step"]))
    assert steps == [3, 4]
    weights = load_file(tmp_path / "prior" / "weights.safetensors")
    for name, then in np.load(FROZEN / "weights_at_step_4.npz").items():
        np.testing.assert_allclose(weights[name], then, atol=2e-4)
