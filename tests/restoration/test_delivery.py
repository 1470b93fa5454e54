"""The form of the outputs, pipes, and what must never be lost."""

import csv
import errno
import io
import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from hypothesis import given
from hypothesis import strategies as st

import loudar_jax as lj
from loudar_jax.audio.formats import Encoding
from loudar_jax.audio.metadata.carrying import read_metadata
from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.samples import resample
from loudar_jax.audio.writing import write_audio
from loudar_jax.restoration.files.delivery import Delivery
from loudar_jax.restoration.report import pictures
from tests.media import chunk, with_chunks
from tests.tiny_priors import snr_db, voice

RATE = 48_000
STEREO = np.stack([voice(0.4), voice(0.4, seed=1)], axis=1)


def take(name, audio=STEREO, encoding=None):
    write_audio(name, audio, RATE, encoding and Encoding(*encoding))
    return Path(name)


def listing(folder="."):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


@pytest.mark.parametrize(
    ("encoding", "out", "removed", "error"),
    [
        (("WAV", "PCM_16"), "b.wav", "b.removed.wav", 0),
        (("WAV", "PCM_24"), "b.flac", "b.removed.flac", 0),
        (("WAV", "FLOAT"), "b.wav", "b.removed.wav", 2e-7),
        (("WAV", "PCM_16"), "b.mp3", "b.removed.wav", 2e-7),
    ],
)
def test_the_output_and_what_was_removed_add_up_to_the_input(command, encoding, out, removed, error):
    source = take("a.wav", 0.99 * STEREO / np.abs(STEREO).max(), encoding)
    assert command(source, "-o", out, "--removed").status == 0
    whole, kept, rest = (read_audio(path)[0] for path in (source, out, removed))
    assert np.abs(kept + rest - whole).max() <= error
    assert rest.std() > 0.05 * whole.std()


def test_what_was_removed_is_added_to_a_finished_run_and_is_never_an_input(command):
    command(take("a.wav"))
    for _ in range(2):
        assert command(*Path().glob("*.wav"), "--removed").status == 0
    assert listing() == ["a.restored.removed.wav", "a.restored.wav", "a.wav"]
    assert command(take("b.removed.wav"), "-o", "b.wav", "--removed", "--overwrite").status == 2


def test_format_rate_mono_and_name(tmp_path, halving):
    bext = chunk(b"bext", bytes(338) + struct.pack("<Q", 48_000_000) + bytes(256))
    with_chunks(take(tmp_path / "in/ann/a.wav"), bext)
    asked = {"format": "FLAC", "rate": 16_000, "mono": True, "name": "{folder}-{stem}", "removed": True}
    (outcome,) = lj.restore_files(tmp_path / "in", tmp_path / "out", halving, **asked)
    assert listing(tmp_path / "out") == ["ann/ann-a.flac", "ann/ann-a.removed.flac"]
    assert probe(outcome.output)[:3] == (16_000, 1, len(STEREO) // 3)
    for path in (tmp_path / "out/ann").iterdir():
        assert snr_db(resample(STEREO.mean(axis=1), RATE, 16_000) / 2, read_audio(path)[0][:, 0]) > 35
    assert read_metadata(outcome.output, 16_000).tags["time_reference"] == "16000000"
    assert lj.restore_files(tmp_path / "in", tmp_path / "out", halving, **asked)[0].skipped
    assert "settings" in str(
        lj.restore_files(tmp_path / "in", tmp_path / "out", halving, **asked | {"rate": 8000})[0].error
    )


@pytest.mark.parametrize(
    "flags",
    [
        "--format txt",
        "--format flac -o b.wav",
        "--rate 44",
        "--name {title}",
        "--name ../{stem}",
        "--name {stem}.wav --format flac",
        "--name {stem}_dry -o b.wav",
        "--only revreb",
        "--only reverb --keep tone",
        "-o - --report",
        "--set sampler.steps=1e12",
        "--set sampler.learning_rate=-1",
        "--set operator.eq_penalty=-1",
        "--set segment.fade=0",
    ],
)
def test_a_wrong_flag_is_one_line_and_writes_nothing(command, flags):
    outcome = command(take("a.wav"), *flags.split())
    assert (outcome.status, outcome.stderr.count("\n"), listing()) == (2, 1, ["a.wav"])


@given(st.lists(st.sampled_from(["{stem}", "{folder}", "{", "}", ".", "/", "\\", "a", " ", ".wav", "{0}"]), max_size=4))
def test_a_template_is_refused_or_names_one_visible_file(parts):
    try:
        stem = Delivery(name="".join(parts)).stem(Path("/takes/{folder}.flac"))
    except lj.UsageError:
        return
    assert Path(stem).name == stem
    assert not stem.startswith(".")
    assert stem.count("{folder}") == parts.count("{stem}") or "{" in parts


def test_a_pipe_is_read_and_written(prior_folder, mel_prior, tmp_path):
    sound = take(tmp_path / "a.wav").read_bytes()
    size = sound.index(b"data") + 4
    streamed = sound[:size] + b"\xff" * 4 + sound[size + 4 :]  # as FFmpeg writes to a pipe
    call = [sys.executable, "-m", "loudar_jax", "restore", "-", "-o", "-", "--format", "flac", "--prior", prior_folder]
    done = subprocess.run(call, input=streamed, capture_output=True, cwd=tmp_path, check=True)
    assert done.stdout.startswith(b"fLaC")
    assert snr_db(lj.restore(STEREO, RATE, mel_prior), sf.read(io.BytesIO(done.stdout))[0]) > 50
    said = [line for line in done.stderr.splitlines() if not line.startswith(b"Restoring: ")]
    assert (said, listing(tmp_path)) == ([b"stdin: found other (1 dB)"], ["a.wav"])


def test_what_is_piped_in_is_called_stdin(command, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"words")))
    assert command("-", "-o", "b.wav").stderr.startswith("loudar: stdin: is not audio")


def test_the_version(loudar):
    assert loudar("--version").stdout.startswith("loudar 0.")


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_during_the_run_is_not_replaced(tmp_path, halving, monkeypatch, has_links):
    def no_links(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not has_links:
        monkeypatch.setattr(os, "link", no_links)
    source, out = take(tmp_path / "a.wav"), tmp_path / "b.wav"
    (outcome,) = lj.restore_files(source, out, halving, progress=lambda *_: out.write_text("mine"))
    assert "appeared during the work" in str(outcome.error)
    assert (out.read_text(), listing(tmp_path)) == ("mine", ["a.wav", "b.wav"])
    assert not lj.restore_files(source, tmp_path / "c.wav", halving)[0].error


def test_an_unreadable_subfolder_is_named_and_the_rest_is_done(command, monkeypatch):
    take("in/a.wav"), take("in/locked/b.wav"), take("in/z/c.wav")
    entries = Path.iterdir

    def guarded(folder):  # permissions do not stop root
        if folder.name == "locked":
            raise PermissionError(errno.EACCES, "Permission denied")
        return entries(folder)

    monkeypatch.setattr(Path, "iterdir", guarded)
    outcome = command("in", "-o", "out")
    assert (outcome.status, listing("out")) == (1, ["a.wav", "z/c.wav"])
    assert "in/locked: cannot list (Permission denied)" in outcome.stderr


@pytest.mark.parametrize(
    ("out", "cause"), [("file/b.wav", "Not a directory"), ("b" * 300 + ".wav", "too long"), ("b.wav", "are free")]
)
def test_an_output_that_cannot_be_written_is_found_before_the_work(tmp_path, halving, monkeypatch, out, cause):
    source, steps, usage = take(tmp_path / "a.wav"), [], shutil.disk_usage(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage._replace(free=1000))
    (outcome,) = lj.restore_files(source, tmp_path / out, halving, progress=lambda *done: steps.append(done))
    assert (cause in str(outcome.error), steps) == (True, [])


def test_a_folder_gets_an_index_of_all_its_runs(command, monkeypatch):
    monkeypatch.setattr(pictures, "to_png", lambda figure: b"")
    take("in/=<b>#.wav", STEREO + 0.1), take("in/index.wav"), Path("in/bad.wav").touch()
    command("in", "-o", "out", "--report")
    take("in/sub/later.wav")
    assert "1 restored, 2 skipped" in command("in", "-o", "out", "--report").stderr
    rows = list(csv.DictReader(Path("out/index.csv").read_text().splitlines()))
    assert [(row["file"], row["name"], bool(row["error"])) for row in rows] == [
        ("'=<b>#.wav", "offset", False),
        ("'=<b>#.wav", "other", False),  # what a prior of random weights does
        ("bad", "", True),
        ("index.wav", "other", False),
        ("sub/later.wav", "other", False),
    ]
    page = Path("out/index.html").read_text(encoding="utf-8")
    assert all(
        link in page for link in ('"./%3D%3Cb%3E%23.html">=&lt;b&gt;', '"./index.wav.html"', '"./sub/later.html"')
    )
    Path("out/index.csv").write_text("my notes")
    assert "index.csv: is not as we wrote it" in command("in", "-o", "out", "--report").stderr
    assert Path("out/index.csv").read_text() == "my notes"
