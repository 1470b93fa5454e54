import os
import signal
from contextlib import closing
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from etils import epath

from loudar_jax.errors import LoudarError
from loudar_jax.models.estimators import AsFlow, FlowDenoiser
from loudar_jax.storage.profiling import Trace
from loudar_jax.training.cluster.agreement import Stopped
from loudar_jax.training.cluster.sharding import make_mesh
from loudar_jax.training.config import load_config, steps_of
from loudar_jax.training.events import Events
from loudar_jax.training.loop import Loop, Validation
from loudar_jax.training.outputs.checkpoints import Checkpoints
from loudar_jax.training.step import Model, Trainer, ema_decay, learning_rate, make_optimizer
from tests.training.tiny import MEAN, TINY

ONES = np.ones((16, 1, 2, 2), np.float32)


def trainer_for(model=MEAN, **overrides):
    config = load_config("personal", TINY | {"steps": 30, "optimizer.learning_rate": 0.1, "ema.decay": 0.5} | overrides)
    return Trainer(model, config, make_mesh(config, jax.devices()[:1]))


@pytest.fixture(scope="module")
def trainer():
    return trainer_for()


def test_two_steps_worked_by_hand(trainer):
    start = trainer.init(None)
    state, info = trainer.step(start, 4 * ONES)
    assert start.params["w"].is_deleted()
    assert (info.loss, info.gradient_norm) == (16, 4)
    state, _ = trainer.step(state, 0.6 * ONES)
    # The first gradient, −2 in each place, is clipped to −0.5 and moves w to 0.1. The second is −0.25.
    mean, square = (0.09 * 0.5 + 0.1 * 0.25) / 0.19, (0.0099 * 0.25 + 0.01 * 0.0625) / 0.0199
    w = 0.1 + 0.1 * (mean / square**0.5 - 0.01 * 0.1)
    np.testing.assert_allclose(state.params["w"], w, rtol=1e-4)
    np.testing.assert_allclose(state.ema["w"], 0.1 * 0.1 + 0.9 * w, rtol=1e-4)


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e30])
def test_a_loss_that_is_not_finite_changes_nothing(trainer, poison):
    state, _ = trainer.step(trainer.init(None), ONES)
    before = jax.tree.map(np.array, state[1:])
    state, info = trainer.step(state, ONES * np.float32(poison))
    assert not info.applied
    assert state.step == 2
    jax.tree.map(np.testing.assert_array_equal, state[1:], before)


def test_accumulation_keeps_each_examples_noise_and_time():
    noisy = Model(MEAN.init, lambda params, key, x, t: MEAN.loss(params, key, t * x + jax.random.normal(key), t))
    batch = np.random.default_rng(0).normal(size=ONES.shape).astype(np.float32)
    whole, parts = (trainer_for(noisy, **{"compute.accumulate": n}) for n in (1, 4))
    np.testing.assert_allclose(*(t.step(t.init(None), batch)[1][:2] for t in (whole, parts)), rtol=1e-5)


def test_schedules():
    paper = load_config("paper")
    assert ema_decay(paper, np.array([0, 100, 10_000])) == pytest.approx([0, 0.16, 0.9999])
    rate = learning_rate(load_config("personal", {"steps": 109, "optimizer.warmup": 9, "optimizer.learning_rate": 1}))
    assert jax.jit(rate)(np.array([0, 9, 59, 109])) == pytest.approx([0.1, 1, 0.5, 0], abs=1e-6)


@pytest.mark.parametrize("name", ["paper", "personal"])
@pytest.mark.parametrize("batch", [4, 256, 4096])
def test_the_batch_changes_neither_the_runs_length_nor_its_average(name, batch):
    def weight_of_the_first_part(config):  # in the final average
        decays = np.float64(ema_decay(config, np.arange(steps_of(config))))
        return decays[-(160_000 if name == "paper" else 4096) // config.batch :].prod()

    usual, other = load_config(name), load_config(name, {"batch": batch})
    assert 0 <= steps_of(other) * batch - steps_of(usual) * 16 < batch
    assert weight_of_the_first_part(other) == pytest.approx(weight_of_the_first_part(usual), abs=0.02)
    assert 0.05 < weight_of_the_first_part(usual) < 0.4


def test_muon_takes_only_hidden_matrices():
    params = {"any_name": {"kernel": jnp.ones((2, 3)), "bias": jnp.ones(5)}, "project_in": {"kernel": jnp.ones((7, 2))}}
    parts = jax.eval_shape(make_optimizer(load_config(), ["project_in"]).init, params)[1].inner_states
    shapes = {name: {leaf.shape for leaf in jax.tree.leaves(part)} for name, part in parts.items()}
    assert (2, 3) in shapes["muon"] - shapes["adam"]
    assert {(5,), (7, 2)} <= shapes["adam"] - shapes["muon"]


def test_a_converted_network_is_tuned_as_its_denoiser_reads_it():
    class Network:
        def apply(self, variables, x, time, condition=None):
            return x * time

    z, expected = np.float32([[2.0]]), FlowDenoiser(Network(), None, 1, "log")
    np.testing.assert_allclose(FlowDenoiser(AsFlow(Network(), 1, "log"))({}, z, 3.0), expected({}, z, 3.0), rtol=1e-5)


def run_loop(trainer, folder, load, events=None, **more):
    validation = Validation(trainer, lambda rngs: ONES, held_out=False)
    with closing(Checkpoints(str(folder), 2, {})) as checkpoints:
        loop = Loop(trainer, load, validation, checkpoints, None, events or Events(), **more)
        return loop.run(trainer.init(None), 0)


def test_a_bucket_reaches_orbax_as_its_own_kind_of_path(monkeypatch):
    opened, empty = [], SimpleNamespace(best_step=lambda: None)
    monkeypatch.setattr(ocp, "CheckpointManager", lambda folder, **options: opened.append(folder) or empty)
    Checkpoints("gs://bucket/run", 2, {})
    assert isinstance(opened[0], epath.Path)
    assert str(opened[0]) == "gs://bucket/run"


def saved_steps(folder):
    return sorted(int(path.name) for path in folder.iterdir())


def test_steps_that_keep_failing_end_the_run_and_replace_no_checkpoint(trainer, tmp_path):
    with pytest.raises(LoudarError, match="no longer finite at step 24"):
        run_loop(trainer, tmp_path, lambda step: ONES * (1 if step < 4 else np.nan))
    assert saved_steps(tmp_path) == [2, 4]


def test_the_best_checkpoint_outlives_newer_ones_and_a_resumed_run(tmp_path):
    # Validation wants w at 1. It passes there on its way to 3, at a step where no checkpoint is due.
    own = {"log.validate_every": 1, "checkpoint.every": 8, "optimizer.b1": 0, "optimizer.b2": 0, "ema.decay": 0}
    run_loop(trainer_for(**own), tmp_path, lambda step: 3 * ONES)
    assert saved_steps(tmp_path) == [10, 24, 30]
    with closing(Checkpoints(str(tmp_path), 1, {})) as checkpoints:
        assert checkpoints.best_step == 10
        checkpoints.save(31, {"w": ONES}, loss=0.5)
    assert saved_steps(tmp_path) == [10, 31]


def test_finite_weights_that_have_diverged_are_not_saved(tmp_path):
    # The loss is finite while w is under 0.35, which it passes in the fourth step.
    cliff = Model(MEAN.init, lambda params, *rest: MEAN.loss(params, *rest) + 0 * jnp.log(0.35 - params["w"][0, 0]))
    with pytest.raises(LoudarError, match="no longer finite at step 4"):
        run_loop(trainer_for(cliff), tmp_path, lambda step: ONES)
    assert saved_steps(tmp_path) == [2]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_gives_the_handler_back(trainer, tmp_path, number):
    before = signal.getsignal(number)
    events = Events(advance=lambda phase, step, total: step == 2 and os.kill(os.getpid(), number))
    with pytest.raises(Stopped, match="step 3"):
        run_loop(trainer, tmp_path, lambda step: ONES, events)
    assert saved_steps(tmp_path) == [2, 3]
    assert signal.getsignal(number) is before


def test_a_signal_in_the_last_step_stops_only_a_run_with_more_to_do(tmp_path):
    short = trainer_for(steps=2)
    events = Events(advance=lambda phase, step, total: step == 1 and os.kill(os.getpid(), signal.SIGTERM))
    assert run_loop(short, tmp_path / "last", lambda step: ONES, events).step == 2
    with pytest.raises(Stopped, match="step 2"):
        run_loop(short, tmp_path / "first", lambda step: ONES, events, ends_the_run=False)


def test_a_trace_holds_five_steps_after_the_first(tmp_path):
    run_loop(trainer_for(steps=9), tmp_path / "checkpoints", lambda step: ONES, trace=Trace(tmp_path / "trace"))
    (path,) = tmp_path.glob("trace/plugins/profile/*/*.xplane.pb")
    lines = [line for plane in jax.profiler.ProfileData.from_file(str(path)).planes for line in plane.lines]
    steps = [dict(event.stats)["step_num"] for line in lines for event in line.events if event.name == "train"]
    assert steps == [3, 4, 5, 6, 7]
