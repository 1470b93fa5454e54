"""The examples in docs/extending.md, run as they stand."""

import re
import runpy
import shlex
from itertools import combinations
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from scipy import signal

import loudar_jax as lj
from loudar_jax.audio.synth import sung_phrase

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
EXPERIMENT, PLUGIN, INVERSE, SET_UP, *EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
BY_TITLE = dict(zip(re.findall(r"^### (.*)", PAGE, re.MULTILINE), EXAMPLES, strict=True))
DRY = sung_phrase(2.0, 48_000)
ROOM = {"level_db": 0, "decay_s": 1.2}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("dry").mkdir()
    soundfile.write("dry/take.wav", DRY, 48_000, "FLOAT")
    soundfile.write("dry/other.wav", sung_phrase(3.0, 44_100)[44_100:], 44_100)
    lj.degrade_files("dry/take.wav", "take.wav", "room", overrides=ROOM)


def run(program):
    exec(program, names := {})
    return names


@pytest.mark.slow
def test_the_experiment_tells_two_working_operators_apart():
    assert len(EXPERIMENT.splitlines()) < 60
    before, spectral, mine = (row["value"] for row in run(EXPERIMENT)["table"].values())
    assert spectral < mine < 0.97 * before


@pytest.mark.slow
def test_the_plugin_works_on_the_command_line_and_in_a_saved_prior(loudar):
    Path("my_parts.py").write_text(PLUGIN)
    outputs = []
    for line in re.findall(r"loudar (restore .*)", PAGE):
        runpy.run_path("my_parts.py", run_name="__main__" if outputs else "plugin")
        assert loudar(*shlex.split(line)).status == 0
        outputs.append(soundfile.read("take.restored.wav")[0])
    assert lj.load_prior("tilted").spec["operator"] == {"name": "tilt", "start": 0.1}
    assert len(outputs) == 2
    wet, blind = soundfile.read("take.wav")[0], lj.load_prior("voice").with_settings({"hybrid.mode": "blind"})
    # A tilt cannot dry a room, so check that the named parts are the ones that ran.
    for output, settings in zip(outputs, ({"sampler.solver": "daps"}, {"operator.start": 0.1}), strict=True):
        expected = lj.restore(wet, 48_000, blind.with_settings({"operator.name": "tilt", **settings}))
        assert np.std(output - expected) < 1e-3 * wet.std()
    for one, other in combinations([*outputs, lj.restore(wet, 48_000, blind)], 2):
        assert np.std(one - other) > 1e-2 * wet.std()


@pytest.mark.slow
@pytest.mark.parametrize("title", [title for title in BY_TITLE if title.startswith(("One", "Another", "Stepping"))])
def test_an_example_dries_a_room(title):
    names = run(SET_UP + BY_TITLE[title])
    restored = names["prior"].codec.decode(names["fit"].z0, names["key"], reference=names["mono"])
    assert lj.mel_distance(DRY, restored, 48_000) < 0.9 * lj.mel_distance(DRY, names["mono"], 48_000)


@pytest.mark.slow
def test_the_inverse_is_fitted_by_the_likelihood_and_leaves_a_dry_take_alone():
    prior, dry = run(INVERSE)["prior"], sung_phrase(4.0)
    wet = signal.lfilter([1], np.r_[1, np.zeros(719), -0.6], dry)
    found = [[each["feedback"] for each in lj.inspect(x, 48_000, prior) if each["name"] == "ring"] for x in (wet, dry)]
    assert found == [[pytest.approx(0.6, abs=0.12)], []]


@pytest.mark.slow
def test_heuns_solver_restores_and_follows_the_ode_more_closely_than_eulers():
    names = run(SET_UP + BY_TITLE["Your own solver"])
    restored = names["prior"].codec.decode(names["fit"].z0, names["key"], reference=names["mono"])
    assert lj.mel_distance(DRY, restored) < 0.96 * lj.mel_distance(DRY, names["mono"])

    def error(solver):
        """Under a Gaussian prior and no guidance, z goes with √(1 + σ²)."""
        sigmas, settings = np.geomspace(4, 0.5, 6), {"zeta": 0.0, "churn": 0.0, "record": lambda state, info: state.z}
        fit = lj.restore_latent(
            names["key"], np.ones((2, 2)), lambda z, sigma: z / (1 + sigma**2), solver=solver, sigmas=sigmas, **settings
        )
        return abs(fit.trace[4, 0, 0] / fit.trace[0, 0, 0] - np.sqrt((1 + sigmas[5] ** 2) / (1 + sigmas[1] ** 2)))

    assert error(lj.Solver(lambda state, clean: state, names["heun"])) < 0.3 * error(None)


def test_the_known_operator_keeps_the_bands_that_it_sees_and_draws_the_rest():
    names = run(SET_UP + BY_TITLE["A known, frozen operator"])
    z0, z_y = np.asarray(names["fit"].z0), np.asarray(names["z_y"])
    assert np.corrcoef(z0[:, :-32].ravel(), z_y[:, :-32].ravel())[0, 1] > 0.9
    assert np.abs(z0 - z_y)[:, -32:].max() > 0.1


@pytest.mark.slow
def test_each_entry_of_the_vmapped_example_is_its_own_run():
    names = run(SET_UP + EXAMPLES[-1])
    keys, alone = jax.random.split(names["key"], 2), jax.jit(names["restore"])
    for clip, seed, place in (0, 1, 0), (1, 0, 0), (0, 0, 1):
        expected = alone(keys[seed], names["clips"][clip], (0.2, 0.5)[place], names["prior"].denoise).z0
        errors = np.abs(names["fit"].z0 - expected[None, None, None]).mean(axis=(3, 4))
        assert np.argwhere(errors < 2 * errors.min() + 1e-6).tolist() == [[clip, seed, place]]
        assert errors.min() < 0.01
