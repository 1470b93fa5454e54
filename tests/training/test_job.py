import json
import os
import shutil

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from loudar_jax.errors import LoudarError
from loudar_jax.priors.codec_files import save_codec
from loudar_jax.priors.loading import load_prior
from loudar_jax.training.config import load_config
from loudar_jax.training.outputs.export import check_output, export
from loudar_jax.training.outputs.metrics import Metrics, plot_losses, read_metrics
from loudar_jax.training.outputs.workspace import exclusive
from loudar_jax.training.preparing.resuming import stored_request
from loudar_jax.training.train import train_prior
from tests.tiny_m2l import tiny_m2l
from tests.training.tiny import TINY, make_corpus, records, settings, tone, weights, write


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    card = {"card.credits": ["Ann and Bob"], "card.licence": "CC0", "cache.folder": str(folder / "cache")}
    train_prior(make_corpus(folder / "data"), folder / "prior", overrides=TINY | card | {"steps": 6})
    return folder


@pytest.fixture
def run(finished, tmp_path):
    """A finished run, moved to another place."""
    return shutil.copytree(finished, tmp_path / "moved")


@pytest.fixture
def refused(loudar):
    """The one line that a command fails with, having compiled nothing."""
    compiled = []

    def listen(event, duration, **details):
        compiled.extend([event] if "compile" in event and "trace" not in event else [])

    def attempt(*arguments, status):
        jax.monitoring.register_event_duration_secs_listener(listen)
        outcome = loudar("train", *arguments)
        jax.monitoring.unregister_event_duration_listener(listen)
        assert (outcome.status, outcome.stderr.count("\n"), compiled) == (status, 1, []), outcome.stderr
        return outcome.stderr

    return attempt


def test_the_result_is_a_prior_with_its_card_and_no_training_state(finished):
    prior = finished / "prior"
    assert sorted(path.name for path in prior.iterdir()) == [
        "README.md",
        "prior.json",
        "training.json",
        "weights.safetensors",
    ]
    assert load_prior(prior).spec["networks"]["network"]["width"] == 16
    card = (prior / "README.md").read_text()
    assert all(text in card for text in ("- Ann and Bob", "CC0", "| cat | validation | 1 |"))
    assert str(finished) not in card + (prior / "training.json").read_text()


def test_the_run_is_on_record(finished):
    lines = records(finished / "prior")
    assert [line["step"] for line in lines] == [1, 2, 3, 4, 5, 6]
    assert lines[-1]["loss"] < lines[0]["loss"]
    assert lines[-1]["held_out"]
    assert len(set(lines[-1]["validation"].values())) == 6
    assert lines[-1]["examples_per_second"] == pytest.approx(16 * lines[-1]["steps_per_second"])
    assert list(json.loads((finished / "prior.training" / "split.json").read_text())["validation"]) == ["cat"]
    assert (finished / "prior.training" / "loss.png").read_bytes().startswith(b"\x89PNG")


def test_resuming_gives_the_same_weights(run, finished, loudar):
    shutil.rmtree(run / "prior.training" / "checkpoints" / "6")
    shutil.rmtree(run / "prior")
    outcome = loudar("train", run / "data", "-o", run / "prior", "--steps", 6, *settings())
    assert "Resuming at step 4 of 6" in outcome.stderr
    np.testing.assert_array_equal(weights(run / "prior"), weights(finished / "prior"))
    assert [line["loss"] for line in records(run / "prior")] == [line["loss"] for line in records(finished / "prior")]


def test_resume_needs_no_other_flag_and_may_lower_the_learning_rate(finished, tmp_path, loudar, refused, monkeypatch):
    monkeypatch.chdir(finished)
    own = settings({"checkpoint.folder": os.path.relpath(tmp_path / "kept"), "examples": 64})
    assert loudar("train", "data", "-o", tmp_path / "me", *own).status == 0
    monkeypatch.chdir(tmp_path)
    outcome = loudar("train", "--resume", "me", "--steps", 7, "--set", "optimizer.learning_rate=1e-3")
    assert "Resuming at step 4 of 7" in outcome.stderr
    assert [line["learning_rate"] for line in records(tmp_path / "me")] == pytest.approx([3e-3] * 4 + [1e-3] * 3)
    assert "(was 0.001, now 0.003)" in refused("--resume", "me", "--set", "optimizer.learning_rate=3e-3", status=2)
    stored = stored_request("me", {})  # as the last call that was not refused left it
    config = load_config(stored.config, stored.overrides)
    assert (config.steps, config.optimizer.learning_rate) == (7, 1e-3)


def test_a_call_that_names_no_run_gets_one_line(tmp_path, refused):
    assert "no run to resume" in refused("--resume", tmp_path / "me", status=2)
    assert "-o: --resume takes" in refused("--resume", tmp_path / "me", "-o", tmp_path / "other", status=2)
    assert "-o PRIOR: is missing" in refused(tmp_path, status=2)
    (tmp_path / "me.training").mkdir()
    (tmp_path / "me.training" / "run.json").write_text("{}")
    assert "run.json: is damaged" in refused("--resume", tmp_path / "me", status=1)


def test_each_checkpoint_is_a_prior(finished):
    middle, last = (finished / "prior.training" / "checkpoints" / step for step in ("4", "6"))
    earlier, later, final = (ravel_pytree(load_prior(path).weights)[0] for path in (middle, last, finished / "prior"))
    np.testing.assert_array_equal(later, final)
    assert 0 < np.abs(earlier - final).max() < 0.01
    assert "- 4 steps at batch 16" in load_prior(middle).card


@pytest.mark.parametrize("losses", [(1.9, 1.1), (1.002, 1.001), (0.9, 0.11), (40, 0.01), (1.5,)])
def test_the_plot_of_the_loss_has_numbers_on_its_axis(losses):
    figure = plot_losses([{"step": step, "loss": loss} for step, loss in enumerate(losses)])
    low, high = figure.axes[0].get_ylim()
    shown = {label.get_text() for label in figure.axes[0].get_yticklabels() if low <= label.get_position()[1] <= high}
    assert 3 <= len(shown - {""}) <= 14


def test_a_changed_run_is_refused_with_what_differs(run, refused):
    command = run / "data", "-o", run / "prior"
    message = refused(*command, *settings({"network.depth": 2, "seed": 1, "log.every": 5}), status=2)
    assert "network.depth (was 1, now 2), seed (was 0, now 1). " in message
    assert "past the 5" in refused(*command, "--steps", 5, *settings(), status=2)
    write(run / "data" / "ann" / "new.wav", tone(1))
    assert "differ: DATA" in refused(*command, *settings(), status=2)


def test_a_damaged_checkpoint_is_named(run, refused):
    shutil.rmtree(run / "prior.training" / "checkpoints" / "6" / "run")
    assert "checkpoints/6: cannot read" in refused(run / "data", "-o", run / "prior", *settings(), status=1)


def test_bad_corpora_get_one_line(tmp_path, refused):
    data, output = tmp_path / "data", ("-o", tmp_path / "prior")
    assert "no such folder" in refused(data, *output, status=1)
    data.mkdir()
    assert "no audio files" in refused(data, *output, status=1)
    assert list(tmp_path.iterdir()) == [data]
    write(data / "take.wav", np.zeros(80_000))
    assert "silent" in refused(data, *output, status=1)
    write(data / "take.wav", tone(0.5))
    assert "too short" in refused(data, *output, status=1)
    assert "leave none" in refused(data, *output, "--set", "data.include=*.flac", status=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--set", "optimizer.learning_rat=1"], "Did you mean optimizer.learning_rate?"),
        (["--config", "papr"], "no such config"),
        (["--set", "compute.accumulate=5"], "must be a multiple"),
        (["--set", "compute.fsdp=3"], "does not divide"),
        (["--set", "codec.name=mp3"], "codec.name: expected one of"),
        (["--set", "checkpoint.folder=hdfs://cluster/run"], "hdfs:// is not supported"),
        (["--slice", "v4-8"], "Add --dry-run"),
        (["--dry-run", "--slice", "v4-7"], "such as v4-32"),
        (["--dry-run", "--slice", "v4-64"], "multiple of 32 devices"),
        (["--dry-run", "--utilisation", "40"], "up to 1"),
        (["--set", "network.architecture=rnn"], "architecture"),
        (["--set", "network.architecture=unet"], "unet is a regressor"),
        (["--set", "pairs.exclude=rain"], "rain"),
        (["--degraded", "wet", "--config", "personal"], "--config regressor"),
    ],
)
def test_bad_settings_get_one_line(finished, tmp_path, refused, arguments, cause):
    assert cause in refused(finished / "data", "-o", tmp_path / "prior", *arguments, status=2)


@pytest.mark.parametrize("key", ["checkpoint.folder", "cache.folder"])
def test_a_dry_run_finds_a_place_that_cannot_be_written(finished, tmp_path, refused, key):
    (tmp_path / "file").touch()
    arguments = finished / "data", "-o", tmp_path / "prior", "--dry-run", "--set", f"{key}={tmp_path}/file/folder"
    assert "cannot write" in refused(*arguments, status=1)


def test_a_dry_run_estimates_alone_and_leaves_the_run_as_it_was(run, loudar, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: pytest.fail("it joined a cluster"))
    worker = {"JAX_COORDINATOR_ADDRESS": "127.0.0.1:1", "JAX_NUM_PROCESSES": "2", "JAX_PROCESS_ID": "1"}
    for name, value in (worker | {"TPU_PROCESS_BOUNDS": "2,1,1", "TPU_HOST_BOUNDS": "2,1,1"}).items():
        monkeypatch.setenv(name, value)

    def files():
        return {path: path.read_bytes() for path in run.rglob("*") if path.is_file() and "cache" not in path.parts}

    shutil.copytree(run / "prior.training/checkpoints/6", run / "prior.training/checkpoints/8.orbax-checkpoint-tmp")
    before, call = files(), ["train", (run / "data").as_uri(), "-o", (run / "prior").as_uri(), "--dry-run"]
    outcome = loudar(*call, "--slice", "8×H100", "--utilisation", 1e-6, "--steps", 10**6 + 6, *settings())
    assert outcome.status == 0, outcome.stderr
    assert files() == before
    assert os.environ["TPU_PROCESS_BOUNDS"] == os.environ["TPU_HOST_BOUNDS"] == "1,1,1"
    rows = dict(line.split(maxsplit=1) for line in outcome.stdout.splitlines())
    assert "resumes at step 6" in rows["Checkpoints"]
    assert "devices: 8, each of 67.0 TFLOP/s in float32" in rows["Slice"]
    flops = 1e9 * float(rows["Step"].split()[0])
    assert 0.5 < flops / (6 * len(weights(run / "prior")) * 8 * 16) < 1.5  # six for each weight and frame
    assert float(rows["Time"].split()[0]) == pytest.approx(1e6 * flops / (8 * 67e12 * 1e-6) / 3600, rel=0.03)
    assert rows["These"].startswith("are estimates")


def test_running_out_of_memory_names_the_remedies(finished, tmp_path, loudar, monkeypatch):
    def exhausted(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    monkeypatch.setattr("loudar_jax.training.train.Trainer", exhausted)
    outcome = loudar("train", finished / "data", "-o", tmp_path / "prior")
    assert outcome.status == 1
    assert "compute.accumulate" in outcome.stderr.splitlines()[-1]


def test_nothing_of_the_users_is_overwritten(run, refused):
    assert "not a prior" in refused(run / "data", "-o", run / "data", "--overwrite", status=1)
    (run / "prior" / "README.md").write_text("my own words")
    assert "--overwrite" in refused(run / "data", "-o", run / "prior", *settings(), status=1)


def test_a_replaced_prior_is_kept(tmp_path):
    def writing(text):
        return lambda folder: folder.mkdir() or (folder / "prior.json").write_text(text)

    output, workspace = tmp_path / "prior", tmp_path / "prior.training"
    assert export(output, workspace, writing("first")) is None
    check_output(output, workspace, overwrite=False)
    assert export(output, workspace, writing("first")) is None
    retired = export(output, workspace, writing("second"))
    assert [(folder / "prior.json").read_text() for folder in (retired, output)] == ["first", "second"]


def test_two_runs_cannot_share_a_workspace(tmp_path):
    with exclusive(tmp_path), pytest.raises(LoudarError, match="another run"), exclusive(tmp_path):
        pass


def test_metrics_survive_a_kill_and_reach_tensorboard(tmp_path):
    pytest.importorskip("tensorboardX")
    (tmp_path / "metrics.jsonl").write_text('{"step": 1}\n{"step": 2}\n{"ste')
    metrics = Metrics(tmp_path, 1, tensorboard=True)
    metrics.write(2, {"loss": 0.5, "validation": {"sigma=1": 0.25}})
    metrics.close()
    assert [line.get("loss") for line in read_metrics(tmp_path / "metrics.jsonl")] == [None, 0.5]
    assert b"validation/sigma" in b"".join(path.read_bytes() for path in (tmp_path / "tensorboard").iterdir())


def test_fine_tuning_cannot_change_the_network_or_its_base(run, refused):
    command = run / "data", "--from", run / "prior", "-o"
    assert "network.width: cannot change" in refused(*command, run / "new", "--set", "network.width=64", status=2)
    assert "Choose another -o" in refused(*command, run / "prior", status=2)


@pytest.mark.slow
def test_fine_tuning_starts_from_the_base_and_keeps_its_settings(run, loudar):
    spec = json.loads((run / "prior" / "prior.json").read_text())
    spec["sampler"]["zeta"] = 0.123
    (run / "prior" / "prior.json").write_text(json.dumps(spec))
    tuning = "--from", run / "prior", "--steps", 2, "--set", "log.previews=0"
    assert loudar("train", run / "data" / "bob", "-o", run / "mine", *tuning).status == 0
    assert 0 < np.abs(weights(run / "mine") - weights(run / "prior")).max() < 0.002
    assert json.loads((run / "mine" / "prior.json").read_text()) == spec
    assert "> - Ann and Bob" in (run / "mine" / "README.md").read_text()


def test_a_hybrid_needs_a_diffusion_prior_and_a_unet_needs_to_regress(run, refused):
    command = run / "data", "-o", run / "new"
    assert "--from" in refused(*command, "--config", "hybrid", status=2)
    assert "unet is a regressor" in refused(*command, "--set", "network.architecture=unet", status=2)


@pytest.mark.slow
def test_the_networks_of_a_hybrid_are_trained_apart_or_in_turn(run, loudar):
    def train(name, base, *more):
        unheard = "--set", "log.previews=0"
        outcome = loudar("train", run / "data", "-o", run / name, "--from", run / base, "--steps", 2, *more, *unheard)
        assert outcome.status == 0, outcome.stderr
        prior = load_prior(run / name)
        assert prior.kind == "hybrid"
        return {name: ravel_pytree(params)[0] for name, params in prior.weights.items()}

    built = train("built", "prior", "--config", "hybrid", *settings({"network.architecture": "unet"}))
    np.testing.assert_array_equal(built["network"], weights(run / "prior"))
    assert "**supervised**" in (run / "built" / "README.md").read_text()

    tuned = train("tuned", "built", "--set", "storage=float16", "--set", "refiner.tune=false")
    np.testing.assert_array_equal(tuned["refiner"], np.float16(built["refiner"]))
    assert 1e-4 < np.abs(tuned["network"] - np.float16(built["network"])).max() < 0.003

    whole = train("whole", "built", *settings({"network.frames": 4}))
    assert all(0 < np.abs(whole[name] - built[name]).max() < 0.02 for name in built)

    further = train("further", "built", "--config", "hybrid", "--set", "optimizer.learning_rate=1e-4")
    np.testing.assert_array_equal(further["network"], built["network"])
    assert 0 < np.abs(further["refiner"] - built["refiner"]).max() < 0.002


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "codec", "paired"), [("regressor", "mel", True), ("conditional", "m2l", False)])
def test_baselines_train_and_estimate(run, loudar, kind, codec, paired):
    save_codec(tiny_m2l(), run / "codec")
    pairs = ["--degraded", shutil.copytree(run / "data", run / "wet")] if paired else []
    chosen = settings(
        {"codec.name": codec, "codec.source": run / "codec" if codec == "m2l" else "", "network.frames": 4}
    )
    chosen += ["--set", f"log.previews={int(paired)}"]
    outcome = loudar("train", run / "data", "-o", run / kind, "--config", kind, "--steps", 2, *pairs, *chosen)
    assert outcome.status == 0, outcome.stderr
    assert ("mel_distance" in records(run / kind)[-1]) == paired
    shutil.rmtree(run / "codec")
    prior = load_prior(run / kind)
    z_y = np.zeros((4, prior.codec.channels), np.float32)
    assert (prior.kind, prior.codec.name) == (kind, codec)
    assert np.isfinite(jax.jit(prior.estimate)(jax.random.key(0), z_y).z0).all()
    assert bool(list((run / f"{kind}.training").rglob("*.npy"))) == (codec == "m2l")
