"""`--fast`, for each kind of prior."""

import jax
import pytest
import soundfile

import loudar_jax as lj
from loudar_jax.restoration.files import folders
from tests.tiny_priors import tiny_prior, voice


def runs_em(prior):
    return jax.eval_shape(prior.estimate, jax.random.key(0), jax.numpy.zeros((16, 128))).trace is not None


def test_a_hybrid_keeps_its_repairs_and_drops_em_and_the_inverses():
    prior = lj.load_prior("voice").with_settings({"hybrid.sampler": True})
    fast = prior.faster()
    assert (runs_em(prior), runs_em(fast)) == (True, False)
    assert fast.spec["repair"] == prior.spec["repair"] | {"inverses": [], "knots": 12}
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


def test_the_users_settings_come_after_it(loudar, tmp_path, monkeypatch):
    given = []
    monkeypatch.setattr(folders, "restore_files", lambda inputs, out, priors, *_, **__: given.extend(priors) or [])
    soundfile.write(tmp_path / "a.wav", voice(0.1), 48_000)
    for mode in ("blind", "both"):
        settings = "--set", f"hybrid.mode={mode}", "--set", "repair.knots=20"
        assert loudar("restore", tmp_path / "a.wav", "--prior", "voice", "--fast", *settings).status == 0
    assert (given[0].sampler["steps"], given[0].spec["repair"]["knots"]) == (6, 20)
    assert [runs_em(prior) for prior in given] == [True, False]
