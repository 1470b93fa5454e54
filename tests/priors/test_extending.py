"""A researcher's own parts, through every door of the product."""

import copy
import json
import pickle
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import optax
import pytest
import soundfile as sf

import loudar_jax as lj
from loudar_jax.codecs import mel
from tests.priors import own_parts
from tests.tiny_priors import snr_db, tiny_prior, voice
from tests.training import tiny

RATE, AUDIO = 48_000, voice(0.9)
HALF = 2 * np.log(2) / mel.LOG_SCALE  # taking this off a latent halves the audio
HALVING = {"inner_steps": 0, "readout": lambda estimate: estimate.z_y - estimate.operator_params}


@pytest.fixture(scope="module")
def prior():
    return tiny_prior()


def is_halved(restored):
    return snr_db(AUDIO / 2, restored) > 40


def test_own_parts_reach_arrays_batches_and_files(prior, tmp_path):
    mine = prior.with_sampler(operator=own_parts.make_offset(HALF), **HALVING)
    assert is_halved(lj.restore(AUDIO, RATE, mine))
    assert all(map(is_halved, lj.restore_many([(AUDIO, RATE)] * 2, mine, batch_size=2)))
    sf.write(tmp_path / "take.wav", AUDIO, RATE, "FLOAT")
    (outcome,) = lj.restore_files(tmp_path / "take.wav", prior=mine, report=True)
    assert is_halved(sf.read(outcome.output)[0])
    assert prior.sampler["inner_steps"] == 5

    # The same objects' code and numbers are finished work; other numbers are not.
    again, other = (mine.with_sampler(operator=own_parts.make_offset(start)) for start in (HALF, 0.1))
    assert lj.restore_files(tmp_path / "take.wav", prior=again)[0].skipped
    assert "another input, prior or settings" in str(lj.restore_files(tmp_path / "take.wav", prior=other)[0].error)


def test_a_change_is_inherited_and_reaches_no_other_prior(prior):
    offset = own_parts.make_offset(0.0)
    mine = prior.with_sampler(**HALVING, operator=offset, operator_params=np.float32(HALF))
    assert prior.fingerprint != mine.fingerprint
    assert is_halved(lj.restore(AUDIO, RATE, mine.with_settings({"segment.fade": 3})))
    assert "churn" in prior.sampler and "churn" not in prior.with_sampler(churn=None).sampler


@pytest.mark.parametrize(
    "edit",
    [lambda p: p.sampler.update(steps=1), lambda p: p.sampler.pop("churn"), lambda p: p.spec["sampler"].update(zeta=1)],
)
def test_an_edit_is_refused_with_the_remedy(prior, edit):
    with pytest.raises(lj.UsageError, match="with_settings"):
        edit(prior)


def test_the_views_copy_as_plain_dicts(prior):
    copied = copy.deepcopy(prior.spec)
    copied["sampler"]["steps"] = 7
    assert (prior.spec["sampler"]["steps"], (prior.sampler | {"steps": 7})["steps"]) == (2, 7)
    assert json.loads(json.dumps(prior.spec)) == prior.spec


def test_a_rule_need_not_be_hashable(prior):
    @dataclass
    class Less:
        amount: float

        def __call__(self, estimate):
            return estimate.z_y - self.amount

    assert is_halved(lj.restore(AUDIO, RATE, prior.with_sampler(readout=Less(HALF))))


def test_the_last_change_wins_and_copies_keep_it(prior):
    mine = prior.with_sampler(operator=lj.low_rank(), zeta=0.1, guidance=lj.normalised_guidance)
    named = mine.with_settings({"operator.name": "offset", "sampler.zeta": 0.2})
    assert (named.own_parts.keys(), named.sampler["zeta"]) == ({"guidance"}, 0.2)
    assert named.spec["operator"] == {"name": "offset", "start": 0.0}
    for twin in (copy.deepcopy(named), pickle.loads(pickle.dumps(named))):
        assert twin.sampler == named.sampler


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.with_sampler(zetta=1), "Did you mean zeta"),
        (lambda p: p.with_sampler(operator=print), "expected an lj.Operator"),
        (lambda p: p.with_sampler(solver=lj.solvers.daps(), zeta=1), "zeta: would do nothing"),
        (lambda p: p.with_settings({"sampler.solver": "daps", "sampler.churn": 1}), "churn: would do nothing"),
        (lambda p: p.with_settings({"sampler.solver": "daps", "solver.noice": 1}), "Did you mean solver.noise"),
        (lambda p: p.with_sampler(operator=lj.low_rank()).with_settings({"operator.eq_penalty": 1}), "do nothing"),
        (lambda p: p.with_sampler(optimizer=optax.sgd(1)).with_settings({"sampler.learning_rate": 1}), "do nothing"),
        (lambda p: p.with_sampler(sigmas=[2.0, 1.0], steps=4), "do nothing"),
        (lambda p: tiny_prior(kind="regressor").with_sampler(zeta=1), "supervised network alone"),
        (lambda p: lj.register("operator", "spectral", print), "no built-in one"),
        (lambda p: lj.register("optimiser", "mine", print), "expected a role"),
    ],
)
def test_a_change_that_cannot_act_is_refused(prior, change, message):
    with pytest.raises(lj.UsageError, match=message):
        change(prior)


def test_settings_of_em_warn_while_em_is_off():
    with pytest.warns(UserWarning, match="sampler.steps does nothing"):
        tiny_prior(kind="hybrid").with_settings({"hybrid.mode": "supervised", "sampler.steps": 3})


def test_a_named_prior_is_saved_and_needs_its_plugin(prior, tmp_path):
    parts = {"operator.name": "offset", "operator.start": 2 * HALF, "sampler.solver": "shortcut", "solver.share": 0.5}
    named = prior.with_settings(parts).with_sampler(inner_steps=0, readout="denoised", guidance="none")
    lj.save_prior(named, tmp_path / "mine")
    assert lj.load_prior(tmp_path / "mine").fingerprint == named.fingerprint
    with pytest.raises(lj.LoudarError, match="already holds a prior"):
        lj.save_prior(prior, tmp_path / "mine")

    sf.write(tmp_path / "take.wav", AUDIO, RATE, "FLOAT")
    command = [sys.executable, "-m", "loudar_jax", "restore", tmp_path / "take.wav", "--prior", tmp_path / "mine"]
    refused = subprocess.run(command, capture_output=True, text=True)
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
    assert "--plugin FILE" in refused.stderr
    subprocess.run([*command, "--plugin", own_parts.__file__], check=True)
    assert is_halved(sf.read(tmp_path / "take.restored.wav")[0])


@pytest.mark.parametrize("part", [{"operator": lj.low_rank()}, {"optimizer": optax.sgd(1)}], ids=list)
def test_a_part_without_a_name_is_not_saved(prior, tmp_path, part):
    with pytest.raises(lj.UsageError, match=f"{next(iter(part))}: .*cannot be saved"):
        lj.save_prior(prior.with_sampler(**part), tmp_path / "mine")
    assert not any(tmp_path.iterdir())


def test_a_saved_bundled_prior_keeps_its_card_and_size(tmp_path):
    voice_prior = lj.load_prior("voice")
    lj.save_prior(voice_prior, tmp_path)
    saved = lj.load_prior(tmp_path)
    assert (saved.fingerprint, saved.card) == (voice_prior.fingerprint, voice_prior.card)
    assert (tmp_path / "weights.safetensors").stat().st_size < 20e6


@pytest.mark.parametrize(("code", "cause"), [(None, "no such plugin"), ("1 +", "SyntaxError"), ("1 / 0", "ZeroDiv")])
def test_a_broken_plugin_is_one_line(loudar, tmp_path, code, cause):
    if code:
        (tmp_path / "parts.py").write_text(code)
    result = loudar("sample", "-o", tmp_path / "a.wav", "--plugin", tmp_path / "parts.py")
    assert (result.status, result.stderr.count("\n")) == (2, 1)
    assert cause in result.stderr


def test_own_network_and_codec_are_trained_and_restore(tmp_path):
    parts = {"network.architecture": "perceptron", "network.hidden": 7, "codec.name": "blocks", "codec.hop": 24}
    parts |= {"operator.name": "offset", "sampler.solver": "shortcut", "sampler.inner_steps": 0, "steps": 2}
    lj.train_prior(
        tiny.make_corpus(tmp_path / "data"), tmp_path / "mine", None, tiny.TINY | parts | {"optimizer.name": "muon"}
    )
    prior = lj.load_prior(tmp_path / "mine")
    assert prior.weights["network"]["Dense_0"]["kernel"].shape == (7, 24)  # Flax names the outer layer first
    assert json.loads((tmp_path / "mine" / "prior.json").read_text())["codec"] == {"name": "blocks", "hop": 24}
    short = AUDIO[:3000]
    assert snr_db(short, lj.restore(short, RATE, prior.with_settings({"sampler.steps": 2}))) > 60


def test_a_prior_keeps_its_codecs_rate_and_refuses_other_weights(tmp_path):
    class Scaled(own_parts.Blocks):
        gain: float = 1.0
        sample_rate = 16_000

    lj.register("codec", "scaled", lambda: Scaled())
    settings = {"codec.name": "scaled", "steps": 1}
    lj.train_prior(tiny.make_corpus(tmp_path / "data"), tmp_path / "mine", None, tiny.TINY | settings)
    assert lj.load_prior(tmp_path / "mine").sample_rate == 16_000
    lj.register("codec", "scaled", lambda: Scaled(gain=2.0))
    with pytest.raises(lj.LoudarError, match="other weights of the codec"):
        lj.load_prior(tmp_path / "mine")
    with pytest.raises(lj.UsageError, match=r"codec\.source: would do nothing"):
        lj.load_codec("mel", tmp_path)
