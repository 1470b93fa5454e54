"""A hybrid whose supervised network learns from waveforms."""

import json
import shutil

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import loudar_jax as lj
from loudar_jax.training.preparing.run import prepare
from tests.tiny_priors import tiny_prior, voice
from tests.training.tiny import TINY, make_corpus, settings

SMALL = {"batch": 1, "log.validation_examples": 1, "data.reuse": 1}


@pytest.fixture(scope="module", autouse=True)
def quick_compiles():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_stage")
    lj.save_prior(tiny_prior(), folder / "base")
    own = {"steps": 2, "pairs.answered": 0.0, "pairs.instrument": "guitar"}
    own |= {"pairs.noises": [str(folder / "data" / "cat")], "pairs.finished": 1.0, "hybrid.mode": "supervised"}
    lj.train_prior(make_corpus(folder / "data"), folder / "hybrid", "hybrid", TINY | SMALL | own, base=folder / "base")
    return folder


def flat(prior):
    return {name: ravel_pytree(params)[0] for name, params in lj.load_prior(prior).weights.items()}


def test_it_trains_and_restores(folder):
    np.testing.assert_array_equal(flat(folder / "hybrid")["network"], flat(folder / "base")["network"])
    assert "Measured material: noises." in (folder / "hybrid" / "README.md").read_text()
    take = voice(0.3)
    restored = lj.restore(take, 48_000, folder / "hybrid")
    assert 1e-5 < np.std(restored - take) / np.std(take) < 1


@pytest.mark.parametrize("name", ["voice", "guitar"])
def test_adapting_a_bundled_prior_tunes_both_networks_for_its_instrument(tmp_path, name):
    run = prepare(tmp_path, None, {"pairs.untouched": 0.1, "network.frames": 64}, name, False)
    first, second = run.stages
    assert (first.kind, first.network.frames, second.kind) == ("diffusion", 64, "hybrid")
    assert second.network.to_dict().items() <= lj.load_prior(name).spec["networks"]["refiner"].items()
    assert (second.pairs.instrument, second.pairs.untouched, second.pairs.rooms) == (name, 0.1, [])
    assert second.optimizer.learning_rate == first.refiner.learning_rate


@pytest.mark.slow
def test_adapting_trains_both_networks_resumes_in_the_second_and_says_so(folder, loudar):
    tuning = settings(SMALL | {"network.width": 32, "pairs.answered": 0.5})
    command = "train", folder / "data", "-o", folder / "mine", "--from", folder / "hybrid", "--steps", 3, *tuning
    outcome = loudar(*command)
    assert outcome.status == 0, outcome.stderr
    before, after = flat(folder / "hybrid"), flat(folder / "mine")
    assert all(0 < np.abs(after[name] - before[name]).max() < 0.01 for name in before)
    card = (folder / "mine" / "README.md").read_text().partition("## Fine-tuned from")[0]
    assert "First, its diffusion prior was tuned" in card
    assert all(text in card.partition("Then, its supervised network")[2] for text in ("two_stage", "0.0003", "guitar"))
    assert json.loads((folder / "mine" / "training.json").read_text())["refiner"]["config"]["pairs"]["finished"] == 1

    shutil.rmtree(folder / "mine")
    shutil.rmtree(folder / "mine.training" / "checkpoints-refiner" / "3")
    assert "Resuming at step 2 of 3" in loudar(*command).stderr
    np.testing.assert_array_equal(flat(folder / "mine")["refiner"], after["refiner"])
