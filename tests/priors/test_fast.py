"""`--fast`, for each kind of prior."""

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


@pytest.mark.parametrize(
    ("codec", "kind", "expected"),
    [("mel", "diffusion", [6, 2]), ("m2l", "diffusion", [40, 2]), ("mel", "conditional", [75, 1])],
)
def test_a_sampler_takes_fewer_steps_and_never_more(codec, kind, expected):
    assert [tiny_prior(codec, kind, steps).faster().sampler["steps"] for steps in (300, 2)] == expected


def test_the_papers_sampler_starts_from_the_recording():
    sampler = tiny_prior("m2l", steps=300).faster().sampler
    assert (sampler["start"], sampler["sigma_max"]) == ("recording", 4)


def test_the_users_settings_come_after_it():
    prior = _adjusted(lj.load_prior("voice"), True, None, {"hybrid.mode": "blind", "sampler.zeta": 0.1})
    assert (prior.sampler["steps"], prior.repairs.inverses) == (6, ())
    assert (prior.spec["hybrid"]["mode"], prior.sampler["zeta"]) == ("blind", 0.1)
    assert _adjusted(lj.load_prior("voice"), True, None, {"hybrid.mode": "both"}).operator is None
