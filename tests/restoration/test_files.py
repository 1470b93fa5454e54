"""What `loudar restore` keeps, says and skips, with the files that people bring."""

import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest

from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.writing import write_audio
from loudar_jax.restoration.files import stamps
from loudar_jax.restoration.files.folders import restore_files
from loudar_jax.storage import digests
from tests.media import RATE, chunk, mux, noise, position, with_chunks


def take(name):
    write_audio(name, noise(0.3), RATE)
    return Path(name)


def test_videos_in_a_folder_are_restored_and_other_files_counted(command):
    take("card/a.wav")
    mux(Path("card/a.MOV"), "aac", [(0, noise(0.3))], picture_at=0)
    mux(Path("card/b.mkv"), "libopus", [(0.25, noise(0.3))], [(0, noise(0.3, seed=1))], picture_at=0)
    mux(Path("card/mute.mov"), "aac", picture_at=0)
    for name in ("notes.txt", "more.txt", "index.ts", ".DS_Store"):
        Path("card", name).write_text("words")
    outcome = command("card", "-o", "card.out")
    assert outcome.status == 0
    assert sorted(path.name for path in Path("card.out").iterdir()) == ["a.MOV.wav", "a.wav", "b.wav"]
    assert position(noise(0.3), read_audio("card.out/b.wav")[0]) == pytest.approx(0.25 * RATE, abs=48)
    assert "card/b.mkv: has 2 sound tracks" in outcome.stderr
    assert "3 restored, 0 skipped as finished, 0 failed. 4 other files not taken as audio (.txt," in outcome.stderr


def test_a_track_is_chosen_for_restoring_and_inspecting(command, loudar, prior_folder):
    mux(Path("a.mkv"), "pcm_s16le", [(0, noise(0.2))], [(0, noise(0.3, seed=1))])
    chosen = command("a.mkv", "--track", 2, "--removed", "--report")
    assert (chosen.status, "sound tracks" in chosen.stderr) == (0, False)
    parts = [read_audio(name)[0][:, 0] for name in ("a.restored.wav", "a.restored.removed.wav")]
    np.testing.assert_allclose(sum(parts), noise(0.3, seed=1), atol=1e-4)
    assert "0.3 s, 48000 Hz" in Path("a.restored.html").read_text(encoding="utf-8")
    assert "another input, prior or settings" in command("a.mkv", "--track", 1).stderr
    inspect = ("inspect", "a.mkv", "--prior", prior_folder)
    assert "Took track 1. Add --track N" in loudar(*inspect).stderr
    assert loudar(*inspect, "--track", 2)[::2] == (0, "")
    assert "no sound track 3" in json.loads(loudar(*inspect, "--track", 3, "--json").stdout)["error"]


def test_a_damaged_video_in_a_folder_fails_and_so_does_a_mute_one_that_is_named(tmp_path, halving):
    (tmp_path / "a.mov").write_text("words")
    mute = mux(tmp_path / "mute.mov", "aac", picture_at=0)
    (damaged,), (named,) = restore_files(tmp_path, prior=halving), restore_files(mute, prior=halving)
    assert "a.mov: is not audio, or is damaged" in str(damaged.error)
    assert "mute.mov: has no sound track" in str(named.error)


@pytest.mark.parametrize("inputs", [["in"], ["in/a.wav", "b.wav"]])
def test_out_is_a_folder_for_several_inputs_unless_it_names_a_format(command, inputs):
    take("in/a.wav"), take("b.wav"), Path("notes.txt").touch()
    assert command(*inputs, "-o", "cases.out").status == 0
    assert Path("cases.out/a.wav").is_file()
    assert [command(*inputs, "-o", name).status for name in ("all.FLAC", "notes.txt")] == [2, 2]


def test_the_timecode_and_the_users_comment_survive_the_stamp(command):
    bext = chunk(b"bext", bytes(338) + struct.pack("<Q", 172_800_000) + bytes(256))
    with_chunks(take("a.wav"), bext + chunk(b"LIST", b"INFO" + chunk(b"ICMT", b"mine " * 1000 + b"\0")))
    assert command("a.wav").status == 0
    assert bext in Path("a.restored.wav").read_bytes()
    assert b"mine " * 1000 + b"\nRestored by loudar-jax" in Path("a.restored.wav").read_bytes()
    assert "finished already" in command("a.wav").stderr
    assert "could not keep the input's tag comment, timecode." in command("a.wav", "-o", "a.au").stderr


@pytest.mark.parametrize("suffix", [".wav", ".w64", ".aiff", ".caf", ".flac", ".ogg", ".mp3", ".m4a"])
def test_an_output_that_is_restored_again_is_known_by_its_last_stamp(tmp_path, halving, suffix):
    once, twice = tmp_path / f"once{suffix}", tmp_path / f"twice{suffix}"
    restore_files(take(tmp_path / "a.wav"), once, halving)
    assert [restore_files(once, twice, halving)[0].skipped for _ in range(2)] == [False, True]


def test_an_output_of_other_code_is_neither_skipped_nor_replaced_unasked(command, monkeypatch):
    command(take("a.wav"))
    before = Path("a.restored.wav").read_bytes()
    monkeypatch.setattr(stamps, "code_digest", lambda: "0" * 12)
    outcome = command("a.wav")
    assert (outcome.status, Path("a.restored.wav").read_bytes()) == (1, before)
    assert "another version of loudar-jax" in outcome.stderr
    assert command("a.wav", "--overwrite").status == 0
    assert "finished already" in command("a.wav").stderr


def test_the_digest_follows_the_code_that_restores_and_no_other(tmp_path):
    def digest_after(name, change):
        copy = tmp_path / str(len(list(tmp_path.iterdir())))
        shutil.copytree(digests._PACKAGE, copy, ignore=shutil.ignore_patterns("*.safetensors", "__pycache__"))
        (copy / name).write_bytes(change((copy / name).read_bytes()))
        return digests.code_digest(copy)

    assert digest_after("inverses/peaks/clipping.py", lambda code: code + b"x = 1\n") != digests.code_digest()
    assert digest_after("training/loop.py", lambda code: code + b"x = 1\n") == digests.code_digest()
    assert (
        digest_after("inverses/peaks/clipping.py", lambda code: code.replace(b"\n", b"\r\n")) == digests.code_digest()
    )


def test_a_peak_a_hair_over_full_scale_is_lowered_without_a_word(tmp_path, halving):
    write_audio(tmp_path / "a.wav", noise(0.3), RATE)
    peak = np.abs(read_audio(restore_files(tmp_path / "a.wav", prior=halving)[0].output)[0]).max()
    write_audio(tmp_path / "b.wav", noise(0.3) * 1.0002 / peak, RATE)
    (outcome,) = restore_files(tmp_path / "b.wav", tmp_path / "b.flac", halving)
    assert (outcome.notes, probe(outcome.output).frames) == ((), len(noise(0.3)))
    assert np.abs(read_audio(outcome.output)[0]).max() == pytest.approx(1, abs=1e-5)
