"""Real processes: other device counts, a cluster on loopback, and signals."""

import signal

import numpy as np
import pytest

from loudar_jax.backend.distributed import join_cluster
from loudar_jax.errors import UsageError
from loudar_jax.priors.codec_files import save_codec
from loudar_jax.training.train import train_prior
from tests.hosts import run_hosts
from tests.tiny_m2l import tiny_m2l
from tests.training.tiny import TINY, make_corpus, records, settings, weights

STEPS = 8


def launch(folder, name, overrides=None, moment="never", devices=1, processes=1):
    arguments = ["train", folder / "data", "-o", folder / name, "--steps", STEPS, *settings(overrides)]
    return run_hosts([folder / f"host{index}" for index in range(processes)], arguments, moment, devices)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a corpus, and `reference`: an uninterrupted run on one device."""
    folder = tmp_path_factory.mktemp("cluster")
    train_prior(make_corpus(folder / "data"), folder / "reference", overrides=TINY | {"steps": STEPS})
    return folder


def assert_like_the_reference(folder, name):
    ours, theirs = ([line["loss"] for line in records(folder / run)] for run in (name, "reference"))
    print(f"{name}: losses differ by {np.abs(np.subtract(ours, theirs)).max():.1e}")
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4)
    np.testing.assert_allclose(weights(folder / name), weights(folder / "reference"), rtol=0, atol=1e-4)


def resume_here(folder, name):
    train_prior(folder / "data", folder / name, overrides=TINY | {"steps": STEPS})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides"),
    [("parallel", {}), ("fsdp", {"compute.fsdp": 0, "compute.remat": True, "compute.accumulate": 2})],
)
def test_eight_devices_give_the_same_losses(folder, name, overrides):
    statuses, messages = launch(folder, name, overrides, devices=8)
    assert statuses == [0], messages
    assert "devices: 8" in messages
    assert_like_the_reference(folder, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "status", "left"),
    [("term", 143, ["2", "3"]), ("kill", -signal.SIGKILL, ["2", "4.orbax-checkpoint-tmp"])],
)
def test_a_stopped_run_resumes_to_the_same_weights(folder, moment, status, left):
    statuses, messages = launch(folder, moment, moment=moment)
    assert statuses == [status], messages
    assert sorted(path.name for path in (folder / f"{moment}.training" / "checkpoints").iterdir()) == left
    assert not (folder / moment).exists()
    resume_here(folder, moment)
    np.testing.assert_array_equal(weights(folder / moment), weights(folder / "reference"))


@pytest.mark.slow
def test_two_processes_stop_together_even_before_their_loop_and_one_resumes(folder):
    overrides = {"compute.fsdp": 0, "checkpoint.every": 100}
    statuses, messages = launch(folder, "pair", overrides, moment="term", processes=2, devices=2)
    assert statuses == [143, 143], messages
    stopped_at = len(records(folder / "pair"))
    assert 2 < stopped_at < STEPS - 2
    statuses, messages = launch(folder, "pair", overrides, moment="early", processes=2)
    assert statuses == [143, 143], messages
    assert f"Stopped at step {stopped_at + 2} and saved" in messages
    resume_here(folder, "pair")
    assert_like_the_reference(folder, "pair")


@pytest.mark.slow
def test_two_processes_build_one_cache_and_write_the_prior(folder):
    save_codec(tiny_m2l(), folder / "codec")
    overrides = {"codec.name": "m2l", "codec.source": folder / "codec", "network.frames": 2, "compute.fsdp": 0}
    statuses, messages = launch(folder, "m2l", overrides | {"log.previews": 1, "sampler.steps": 2}, processes=2)
    assert statuses == [0, 0], messages
    assert (folder / "m2l.training" / "previews" / str(STEPS) / "drawn-0.flac").exists()
    assert len(list((folder / "m2l.training").rglob("*.npy"))) == 3
    assert np.isfinite(weights(folder / "m2l")).all()


@pytest.mark.slow
def test_a_checkpoint_folder_that_is_not_shared_is_refused(folder):
    statuses, messages = launch(folder, "apart", {"checkpoint.folder": "in_each_working_folder"}, processes=2)
    assert statuses == [1, 1], messages
    assert messages.count("process 1 does not see what process 0 writes there. Set checkpoint.folder") == 2
    assert not [*folder.glob("apart*"), *folder.glob("host*/in_each*")]


@pytest.mark.slow
def test_one_processes_refusal_stops_the_other(folder):
    statuses, messages = launch(folder, "data", processes=2)
    assert statuses == [1, 1], messages
    assert "is not a prior" in messages
    assert "Process 0 of the cluster has stopped" in messages


@pytest.mark.parametrize(
    "environment",
    [
        {"LOUDAR_CLUSTER": "yes"},
        {"JAX_COORDINATOR_ADDRESS": "127.0.0.1:1", "JAX_NUM_PROCESSES": "2", "JAX_PROCESS_ID": "2"},
    ],
)
def test_a_cluster_that_is_described_wrongly_is_not_joined(monkeypatch, environment):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(UsageError):
        join_cluster()
