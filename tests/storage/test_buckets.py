"""One process and a bucket, through the real clients."""

import json
from pathlib import Path

import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.audio.writing import write_audio
from loudar_jax.errors import LoudarError
from loudar_jax.storage.locations import local_files, on_disk
from loudar_jax.storage.urls import BucketError
from loudar_jax.training.outputs.export import check_output, export
from loudar_jax.training.outputs.metrics import read_metrics
from tests.buckets import new_bucket, traffic, upload_folder
from tests.tiny_priors import Halving, tiny_prior, voice
from tests.training.tiny import TINY, make_corpus, settings, tone, weights, write

pytestmark = pytest.mark.slow


@pytest.fixture(params=["s3", "gs"])
def bucket(request, monkeypatch):
    return new_bucket(request.param, monkeypatch)


@pytest.fixture
def s3(monkeypatch):
    return new_bucket("s3", monkeypatch)


@pytest.fixture
def gs(monkeypatch):
    return new_bucket("gs", monkeypatch)


@pytest.fixture(scope="module")
def halving():
    prior = tiny_prior()
    return Halving(prior.typed, prior.weights, prior.codec)


def test_names_stay_as_they_are_and_a_503_loses_nothing(bucket, tmp_path):
    names = ["a [1]*.wav", "é #2?.wav", "sub/100%.wav"]
    traffic.fail_first_tries(every=3)
    for name in (*names, ".hidden/a.wav"):
        (bucket / "takes" / name).write_bytes(name.encode())
    (bucket / "takes2" / "other.wav").write_bytes(b"other")
    copy = on_disk(bucket / "takes", tmp_path)
    assert {name: path.read_text("utf-8") for name, path in local_files(copy).items()} == {name: name for name in names}
    assert traffic.failed
    (bucket / "takes" / names[0]).write_bytes(b"another take")
    assert (on_disk(bucket / "takes", tmp_path) / names[0]).read_bytes() == b"another take"


def test_a_cut_off_prior_is_no_prior_and_is_finished_later(s3):
    def writing(text):
        return lambda folder: folder.mkdir() or [(folder / name).write_text(text) for name in ("prior.json", "a", "z")]

    output, workspace = s3 / "me", s3 / "me.training"
    assert export(output, workspace, writing("first")) is None
    traffic.fault = lambda method, path: method == "PUT" and path.endswith("/me/z") and 403
    with pytest.raises(BucketError, match="me/z: cannot write"):
        export(output, workspace, writing("second"))
    with pytest.raises(LoudarError, match="no whole prior"):
        lj.load_prior(str(output))
    traffic.reset()
    check_output(output, workspace, overwrite=False)
    export(output, workspace, writing("second"))
    for folder, text in (output, b"second"), (workspace / "replaced-1", b"first"):
        assert [(folder / name).read_bytes() for name in folder.versions()] == [text] * 3

    check_output(output, workspace, overwrite=False)
    (output / "a").write_bytes(b"my own words")
    with pytest.raises(LoudarError, match="--overwrite"):
        check_output(output, workspace, overwrite=False)
    (output / "prior.json").unlink()
    with pytest.raises(LoudarError, match="not a prior"):
        check_output(output, workspace, overwrite=True)


def test_a_run_in_a_bucket_is_the_run_on_a_disk(gs, tmp_path, loudar, monkeypatch):
    data = make_corpus(tmp_path / "data")
    write(data / "bob" / "lossy.ogg", tone(1, 180))
    (data / "bob" / "damaged.wav").write_text("words")
    lj.train_prior(data, tmp_path / "local", overrides=TINY | {"steps": 3})
    monkeypatch.chdir(tmp_path)
    more = settings({"checkpoint.folder": tmp_path / "checkpoints"})
    outcome = loudar(
        "train", upload_folder(data, gs / "data"), "-o", gs / "me", "--steps", 3, *more, "--profile", gs / "t"
    )
    assert outcome.status == 0, outcome.stderr
    assert f"Skipped {gs}/data/bob/damaged.wav" in outcome.stderr
    np.testing.assert_array_equal(weights(on_disk(gs / "me", tmp_path / "copies")), weights(tmp_path / "local"))
    assert [line["step"] for line in read_metrics(gs / "me.training/metrics.jsonl")] == [1, 2, 3]
    assert set((gs / "me.training").versions()) >= {"loss.png", "split.json", "cache/clean.json"}
    assert json.loads((gs / "me.training/split.json").read_bytes())["validation"] == {"cat": ["cat/take.wav"]}
    assert any(name.endswith(".xplane.pb") for name in (gs / "t").versions())
    assert not Path("gs:").exists()


def test_a_refused_file_ends_the_run_and_is_not_passed_over(s3, tmp_path, loudar):
    data = upload_folder(make_corpus(tmp_path / "data"), s3 / "data")
    traffic.fault = lambda method, path: path.endswith("long.wav") and 403
    outcome = loudar("train", data, "-o", tmp_path / "me", *settings())
    assert (outcome.status, outcome.stderr.count("\n")) == (1, 1)
    assert f"{data}/ann/long.wav: cannot read" in outcome.stderr


def test_a_checkpoint_folder_with_other_things_in_it_is_refused(gs, tmp_path, loudar, monkeypatch):
    monkeypatch.delattr("loudar_jax.training.train.Checkpoints")  # Orbax would look for Google's credentials.
    upload_folder(Path(__file__).parents[1] / "released" / "format_1" / "checkpoints", gs)
    data = upload_folder(make_corpus(tmp_path / "data"), gs / "2026")
    outcome = loudar("train", data, "-o", tmp_path / "me", *settings({"checkpoint.folder": gs}))
    assert outcome.status == 2
    assert "holds 2026/, which Orbax would delete" in outcome.stderr


def test_restoring_in_a_bucket_is_restoring_on_a_disk(bucket, tmp_path, halving):
    for name, seconds in {"long.wav": 0.8, "a/short.flac": 0.1, "a/lossy.ogg": 0.2}.items():
        write_audio(tmp_path / "in" / name, voice(seconds), 48_000)
    (tmp_path / "in" / "empty.wav").touch()
    lj.restore_files(tmp_path / "in", tmp_path / "out", halving, batch_size=1)
    takes = upload_folder(tmp_path / "in", bucket / "in")

    def restore(**more):
        outcomes = lj.restore_files(str(takes), str(takes / "out"), halving, batch_size=1, **more)
        return {outcome.source.name: outcome for outcome in outcomes}

    assert list(restore(shard=(0, 2))) == ["long.wav"]
    rest = restore()
    assert [name for name, outcome in rest.items() if outcome.skipped] == ["long.wav"]
    assert str(rest["empty.wav"].error).startswith(f"{takes}/empty.wav: is empty")
    made = {name: (takes / "out" / name).read_bytes() for name in (takes / "out").versions()}
    assert made == {name: path.read_bytes() for name, path in local_files(tmp_path / "out").items()}

    (takes / "out" / "long.wav").write_bytes(b"my own")
    assert str(restore()["long.wav"].error).startswith(f"{takes}/out/long.wav: exists")
    assert (takes / "out" / "long.wav").read_bytes() == b"my own"


def test_one_file_gets_its_result_and_report_beside_it(s3, tmp_path, halving):
    write_audio(tmp_path / "take.wav", voice(0.2), 48_000)
    (s3 / "take.wav").upload(tmp_path / "take.wav")
    found, absent = lj.restore_files([f"{s3}/take.wav", f"{s3}/absent.wav"], prior=halving, report=True, batch_size=1)
    assert list(s3.versions()) == ["take.restored.html", "take.restored.wav", "take.wav"]
    assert b"<h1>take.wav</h1>" in found.report.read_bytes()
    assert "absent.wav: no such file" in str(absent.error)
    traffic.fault = lambda method, path: method == "PUT" and 403
    with pytest.raises(BucketError, match="cannot write"):
        lj.restore_files(tmp_path / "take.wav", f"{s3}/closed/", halving)
