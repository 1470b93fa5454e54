"""`--fast`, for each kind of prior."""

import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.cli.restore import _adjusted
from tests.tiny_priors import tiny_prior


def test_a_hybrid_keeps_its_repairs_and_drops_em_and_the_inverses():
    prior = lj.load_prior("voice")
    fast, alone = prior.faster(), prior.with_settings({"hybrid.mode": "supervised"})
    assert (fast.operator, fast.repairs.inverses) == (None, ())
    assert (fast.repairs.echoes, fast.repairs.clipping, fast.repairs.curve) == (True, True, True)
    assert not alone.faster().repairs.echoes
    assert not fast.with_settings({"repair.echoes": False}).repairs.echoes
    with pytest.warns(UserWarning, match="hybrid.mode is fast"):
        fast.with_settings({"sampler.steps": 3})


@pytest.mark.parametrize(("codec", "kind"), [("mel", "diffusion"), ("m2l", "diffusion"), ("mel", "conditional")])
def test_a_sampler_takes_fewer_steps_and_never_more(codec, kind):
    steps = [tiny_prior(codec, kind, steps).faster().sampler["steps"] for steps in (300, 2)]
    assert np.less_equal(steps, [100, 2]).all()


def test_the_users_settings_come_after_it():
    prior = _adjusted(lj.load_prior("voice"), True, None, {"hybrid.mode": "blind", "sampler.zeta": 0.1})
    assert prior.sampler["steps"] < lj.load_prior("voice").sampler["steps"]
    assert (prior.spec["hybrid"]["mode"], prior.sampler["zeta"]) == ("blind", 0.1)
    assert _adjusted(lj.load_prior("voice"), True, None, {"hybrid.mode": "both"}).operator is None
