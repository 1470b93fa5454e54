"""`loudar encode`, training on what it wrote, and corpora in tars."""

import io
import shutil
import signal
import tarfile

import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.writing import write_audio
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.priors.codec_files import save_codec
from loudar_jax.training.config import load_config
from loudar_jax.training.data.corpus import read_takes
from loudar_jax.training.encoding.encode import encode_corpus
from loudar_jax.training.encoding.latents import find_latents
from loudar_jax.training.events import Events
from loudar_jax.training.preparing.setup import Request, set_up
from tests.buckets import new_bucket, upload_folder
from tests.hosts import run_hosts
from tests.tiny_m2l import tiny_m2l
from tests.tiny_priors import voice
from tests.training.tiny import TINY, make_corpus, read, records, settings, weights

MEL = {"codec.name": "mel", "network.frames": 8}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a corpus, and its latents in two parts."""
    folder = make_corpus(tmp_path_factory.mktemp("encode") / "data").parent
    for index in range(2):
        encode_corpus(folder / "data", folder / "latents", None, MEL, share=(index, 2))
    return folder


def latents_in(folder):
    return np.concatenate([np.load(shard.path) for shard in find_latents(folder).read()[1]])


def pack(tar, folder, *names):
    tar.parent.mkdir(exist_ok=True)
    with tarfile.open(tar, "w") as archive:
        for name in names:
            archive.add(folder / name, name)
        archive.addfile(tarfile.TarInfo("ann/long.json"))
    return tar


def takes_in(data, tmp_path, share=(0, 1)):
    takes = read_takes(data, None, load_config().data, tmp_path / "index", Events(), share)
    return [(take.name, take.performer, take.digest) for take in takes]


def test_the_parts_hold_each_file_once_and_what_one_pass_gives(folder, tmp_path, loudar):
    outcome = loudar("encode", folder / "data", "-o", tmp_path, "--codec", "mel", "--set", "network.frames=8")
    assert outcome.status == 0, outcome.stderr
    takes = find_latents(folder / "latents").read()[0]
    assert [(take.name, take.digest) for take in takes] == [(take.name, take.digest) for take in read(folder / "data")]
    assert latents_in(tmp_path).shape == (26, 1, 8, 128)
    np.testing.assert_array_equal(latents_in(folder / "latents"), latents_in(tmp_path))


def test_a_run_takes_the_codec_and_frames_of_its_latents_and_holds_a_performer_out(folder, tmp_path):
    request = Request(
        folder / "latents", tmp_path / "me", "paper", {"split.validation_names": ["cat"], "split.test_names": ["bob"]}
    )
    with set_up(request, None) as setup:
        assert (setup.run.codec.name, setup.run.config.network.frames) == ("mel", 8)
        sources = setup.sources(setup.run.config, {})
    for source, performer in zip(sources, ("ann", "cat"), strict=True):
        theirs = {
            row.tobytes() for shard in setup.shards if shard.performer == performer for row in np.load(shard.path)
        }
        assert {row.tobytes() for row in source([np.random.default_rng(seed) for seed in range(200)])} == theirs


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--set", "network.frames=128"], "was encoded with 8, not 128"),
        (["--config", "configs/paper_guitar.py"], "data.degraded_suffix: "),
        (["--config", "regressor"], "holds clean audio alone"),
        (["--degraded", "wet"], "Give this to `loudar encode`"),
        (["--from", "voice"], "learns from audio"),
    ],
)
def test_a_run_that_the_latents_do_not_suit_is_refused(folder, tmp_path, loudar, arguments, cause, request):
    arguments = [request.config.rootpath / word if word.endswith(".py") else word for word in arguments]
    outcome = loudar("train", folder / "latents", "-o", tmp_path / "me", *arguments)
    assert (outcome.status, outcome.stderr.count("\n")) == (2, 1)
    assert cause in outcome.stderr


def test_latents_that_are_not_whole_are_refused_until_encoding_is_run_again(folder, tmp_path):
    latents = shutil.copytree(folder / "latents", tmp_path / "latents")
    find_latents(latents).read()[1][-1].path.unlink()
    with pytest.raises(LoudarError, match="lacks 1 of its 3 shards"):
        find_latents(latents).read()
    (latents / "parts" / "1.json").unlink()
    with pytest.raises(LoudarError, match="again with --shard 1/2"):
        find_latents(latents).read()
    encode_corpus(folder / "data", latents, None, MEL, share=(1, 2))
    np.testing.assert_array_equal(latents_in(latents), latents_in(folder / "latents"))


def test_encoding_never_mixes_with_what_is_there(folder, tmp_path):
    with pytest.raises(UsageError, match=r"in network\.frames, the N of --shard\. "):
        encode_corpus(folder / "data", folder / "latents", None, MEL | {"network.frames": 4})
    with pytest.raises(UsageError, match="the files of DATA"):
        encode_corpus(folder / "data" / "ann", folder / "latents", None, MEL, share=(0, 2))
    with pytest.raises(UsageError, match="is no folder of latents"):
        encode_corpus(folder / "data", folder / "data", None, MEL)
    with pytest.raises(UsageError, match="only 4 files"):
        encode_corpus(folder / "data", tmp_path, None, MEL, share=(0, 5))


def test_tars_read_as_the_folder_that_they_hold(folder, tmp_path):
    data, whole = folder / "data", takes_in(folder / "data", tmp_path)
    first = pack(tmp_path / "tars" / "0.tar", data, "ann/long.wav", "bob")
    pack(tmp_path / "tars" / "1.tar", data, "ann/short.flac", "cat")
    assert takes_in(tmp_path / "tars", tmp_path) == whole
    assert takes_in(tmp_path / "tars", tmp_path, (0, 2)) == takes_in(first, tmp_path) == whole[::2]
    pack(tmp_path / "tars" / "2.tar", data, "cat")  # the same name again
    assert [performer for _, performer, _ in takes_in(tmp_path / "tars", tmp_path)].count("cat") == 2


def test_a_tar_that_is_cut_off_or_writes_outside_its_folder_is_named(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("LOUDAR_CACHE", str(tmp_path / "cache"))
    tar = pack(tmp_path / "a.tar", folder / "data", "ann")
    tar.write_bytes(tar.read_bytes()[:20_000])
    with pytest.raises(LoudarError, match=r"a\.tar: cannot unpack"):
        takes_in(tar, tmp_path)
    with tarfile.open(tar, "w") as archive:
        archive.addfile(tarfile.TarInfo("../out.wav"), io.BytesIO())
    with pytest.raises(LoudarError, match=r"a\.tar: cannot unpack"):
        takes_in(tar, tmp_path)
    assert not list(tmp_path.rglob("*.wav"))


@pytest.mark.slow
def test_tars_in_a_bucket_become_latents_in_a_bucket_and_train_as_on_a_disk(folder, tmp_path, monkeypatch):
    bucket = new_bucket("s3", monkeypatch)
    tars = upload_folder(
        pack(tmp_path / "tars" / "0.tar", folder / "data", "ann", "bob", "cat").parent, bucket / "tars"
    )
    encode_corpus(tars, bucket / "latents", None, MEL)
    monkeypatch.setenv("LOUDAR_CACHE", str(tmp_path / "another host"))
    for name, latents in {"far": bucket / "latents", "near": folder / "latents"}.items():
        lj.train_prior(latents, tmp_path / name, None, TINY | {"steps": 2})
    np.testing.assert_array_equal(weights(tmp_path / "far"), weights(tmp_path / "near"))


@pytest.mark.slow
def test_a_dry_run_counts_the_encoding_and_the_disk(folder, tmp_path, loudar):
    save_codec(tiny_m2l(), tmp_path / "codec")
    tar = pack(tmp_path / "a.tar", folder / "data", "ann", "bob", "cat")
    own = settings({"codec.name": "m2l", "codec.source": tmp_path / "codec", "network.frames": 2, "cache.copies": 400})
    outcome = loudar("train", tar, "-o", tmp_path / "me", "--dry-run", "--slice", "1xH100", "--utilisation", 1e-9, *own)
    assert outcome.status == 0, outcome.stderr
    rows = dict(line.split(maxsplit=1) for line in outcome.stdout.splitlines())
    assert rows["Encoding"].startswith("801 of 801 shards are still to be made, in ")
    assert rows["Encoding"].endswith(" hours")
    print(outcome.stdout)
    # An example is 0.3 s long and takes 512 bytes, so each copy of Ann's and Bob's audio makes 8 and 6 of them.
    assert rows["Disk"] == "up to 0.2 MB of audio on each host; 2.9 MB of latents"


@pytest.mark.slow
def test_a_folder_is_encoded_trained_on_killed_resumed_and_restored_from_midway(folder, tmp_path, loudar):
    save_codec(tiny_m2l(), tmp_path / "codec")
    codec = "--codec", "m2l", "--set", f"codec.source={tmp_path / 'codec'}", "--set", "network.frames=2"
    statuses, messages = run_hosts([tmp_path], ["encode", folder / "data", "-o", "latents", *codec], devices=4)
    assert statuses == [0], messages
    assert loudar("encode", folder / "data", "-o", tmp_path / "on_one_device", *codec).status == 0
    np.testing.assert_allclose(latents_in(tmp_path / "latents"), latents_in(tmp_path / "on_one_device"), atol=1e-4)
    shutil.rmtree(tmp_path / "codec")

    own = {"network.frames": 2, "sampler.steps": 2, "segment.frames": 8, "segment.context": 1, "segment.fade": 1}
    train = ["train", "latents", "-o", "me", "--config", "paper", *settings(own | {"examples": 96})]
    statuses, messages = run_hosts([tmp_path], train, moment="kill")
    assert statuses == [-signal.SIGKILL], messages
    outcome = loudar("train", "--resume", tmp_path / "me", "--set", "log.previews=1")
    assert outcome.status == 0, outcome.stderr
    assert "Resuming at step 2 of 6" in outcome.stderr
    assert records(tmp_path / "me")[-1]["mel_distance"]["restored"] > 0

    write_audio(tmp_path / "take.wav", voice(0.3), 48_000)
    outcome = loudar(
        "restore", tmp_path / "take.wav", "-o", tmp_path / "out.wav", "--prior", tmp_path / "me.training/checkpoints/4"
    )
    assert outcome.status == 0, outcome.stderr
    assert 0 < np.std(read_audio(tmp_path / "out.wav")[0][:, 0] - voice(0.3)) < np.inf
