"""Two hosts with a bucket and a checkpoint folder in common, and nothing else, from a corpus to a restored test set."""

import signal
from collections import Counter

import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.writing import write_audio
from loudar_jax.priors.codec_files import save_codec
from loudar_jax.storage.locations import on_disk
from loudar_jax.training.outputs.metrics import read_metrics
from tests.buckets import new_bucket, traffic, upload_folder
from tests.hosts import run_hosts
from tests.tiny_m2l import tiny_m2l
from tests.tiny_priors import snr_db, voice
from tests.training.tiny import TINY, make_corpus, records, settings, weights

M2L = {
    "steps": 8,
    "codec.name": "m2l",
    "network.frames": 2,
    "compute.fsdp": 0,
    "sampler.steps": 2,
    "segment.frames": 8,
    "segment.context": 1,
    "segment.fade": 1,
}


@pytest.mark.slow
def test_two_hosts_train_are_killed_resume_and_restore_a_test_set(tmp_path, monkeypatch):
    bucket, hosts = new_bucket("s3", monkeypatch), [tmp_path / "host0", tmp_path / "host1"]
    here = make_corpus(tmp_path / "here" / "data").parent
    save_codec(tiny_m2l(), here / "codec")
    for name, seconds in {"a.wav": 0.3, "b.flac": 1.0, "c/d.wav": 0.3, "c/e.wav": 0.3}.items():
        write_audio(here / "test" / name, voice(seconds, seed=len(name)), 48_000)
    upload_folder(here, bucket)
    lj.train_prior(here / "data", here / "unbroken", overrides=TINY | M2L | {"codec.source": str(here / "codec")})

    traffic.reset()
    traffic.fail_first_tries(every=3)
    places = {"codec.source": bucket / "codec", "checkpoint.folder": tmp_path / "checkpoints"}
    train = ["train", bucket / "data", "-o", bucket / "prior", *settings(M2L | places)]
    statuses, messages = run_hosts(hosts, train, moment="kill")
    assert statuses == [-signal.SIGKILL] * 2, messages
    assert not (bucket / "prior").exists()
    statuses, messages = run_hosts([tmp_path / "new0", tmp_path / "new1"], train)
    assert statuses == [0, 0], messages
    assert "Resuming at step 2 of 8" in messages

    prior = on_disk(bucket / "prior", here / "copies")
    print(f"weights differ by {np.abs(weights(prior) - weights(here / 'unbroken')).max():.1e}")
    np.testing.assert_allclose(weights(prior), weights(here / "unbroken"), rtol=0, atol=1e-4)
    losses = [line["loss"] for line in read_metrics(bucket / "prior.training" / "metrics.jsonl")]
    np.testing.assert_allclose(losses, [line["loss"] for line in records(here / "unbroken")], rtol=0, atol=1e-4)
    uploads = Counter(path for method, path in traffic.served if method == "PUT" and path.endswith(".npy"))
    assert list(uploads.values()) == [1, 1, 1]
    assert len(list(hosts[1].glob("cache/buckets/audio/*"))) < 4  # only what it scanned or encoded
    assert not list(tmp_path.glob("new*/cache/buckets/audio/*"))

    statuses, messages = run_hosts(
        hosts, ["restore", bucket / "test", "-o", bucket / "out", "--prior", bucket / "prior"]
    )
    assert statuses == [0, 0], messages
    assert [(host / "stderr").read_text().count("Wrote") for host in hosts] == [1, 3]
    assert {method for method, _ in traffic.failed} >= {"GET", "PUT"}
    restored = on_disk(bucket / "out", here / "copies")
    for outcome in lj.restore_files(here / "test", here / "out", prior):
        name = outcome.output.relative_to(here / "out")
        assert snr_db(read_audio(outcome.output)[0], read_audio(restored / name)[0]) > 40
