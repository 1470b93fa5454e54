import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from loudar_jax.audio.formats import Encoding
from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.writing import write_audio
from loudar_jax.cli import terminal
from loudar_jax.errors import LoudarError
from loudar_jax.restoration.arrays import restore
from loudar_jax.restoration.files import jobs
from loudar_jax.restoration.files.folders import restore_files
from tests.tiny_priors import snr_db, voice


def take(name, seconds=0.3, seed=0):
    write_audio(name, voice(seconds, seed=seed), 48_000)
    return Path(name)


def listing(folder="."):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


def test_a_file_gives_what_the_function_gives(command, mel_prior):
    take("take.wav", seconds=1.5)
    outcome = command("take.wav", "--seed", 3, "--strength", 0.5, "--steps", 2)
    assert outcome[:2] == (0, "")
    assert outcome.stderr.startswith("Wrote take.restored.wav\ntake.wav: found ")
    expected = restore(voice(1.5), 48_000, mel_prior, seed=3, strength=0.5)
    np.testing.assert_array_equal(read_audio("take.restored.wav")[0][:, 0], expected)


@pytest.mark.parametrize(
    ("name", "encoding", "rate", "output", "kept"),
    [
        ("a b.WAV", ("WAV", "PCM_U8"), 8_000, "a b.WAV", True),
        ("歌é.wav", ("WAVEX", "PCM_24"), 96_000, "歌é.wav", True),
        ("a.v2.wav", ("RF64", "FLOAT"), 192_000, "a.v2.wav", True),
        ("a.aif", ("AIFF", "PCM_16"), 22_050, "a.aif", True),
        ("a.mp3", ("FLAC", "PCM_24"), 44_100, "a.flac", True),
        ("a.m4a", ("M4A", "ALAC_16"), 44_100, "a.m4a", True),
        ("a.m4a", ("M4A", "AAC"), 44_100, "a.wav", False),
        ("a.mp3", ("MP3", "MPEG_LAYER_III"), 44_100, "a.wav", False),
        ("a.ogg", ("OGG", "VORBIS"), 32_000, "a.wav", False),
        ("a.opus", ("OGG", "OPUS"), 48_000, "a.wav", False),
    ],
)
def test_the_output_matches_the_input(tmp_path, halving, name, encoding, rate, output, kept):
    audio = np.stack([voice(0.7, rate), voice(0.7, rate, seed=1)], axis=1) * 4
    write_audio(tmp_path / "in" / name, audio, rate, Encoding(*encoding))
    (outcome,) = restore_files(tmp_path / "in", tmp_path / "out", halving)
    assert listing(tmp_path / "out") == [output]
    assert probe(outcome.output)[:4] == (rate, 2, len(audio), encoding if kept else ("WAV", "FLOAT"))
    assert snr_db(read_audio(outcome.source)[0] / 2, read_audio(outcome.output)[0]) > 30
    assert restore_files(tmp_path / "in", tmp_path / "out", halving)[0].skipped


@pytest.mark.parametrize("name", ["dry.flac", "dry.mp3", "dry.m4a", "dry.ogg", "dry.opus"])
def test_out_names_a_format(command, name):
    assert command(take("take.wav"), "-o", name).status == 0
    assert probe(name).frames == probe("take.wav").frames
    assert "finished already" in command("take.wav", "-o", name).stderr


def test_json_has_a_line_for_each_file(command):
    take("in/a.wav", seconds=0.5), Path("in/b.wav").touch(), write_audio("in/c.wav", np.zeros(4_800), 48_000)
    lines = {line["file"]: line for line in map(json.loads, command("in", "--json").stdout.splitlines())}
    before, after = read_audio("in/a.wav")[0], read_audio("in.restored/a.wav")[0]
    common = {"file": "in/a.wav", "output": "in.restored/a.wav", "seconds": 0.5}
    change = pytest.approx(-snr_db(before, after), abs=0.06)
    assert isinstance(lines["in/a.wav"].pop("found"), list)
    assert lines["in/a.wav"] == common | {"change_db": change}
    assert ("is empty" in lines["in/b.wav"]["error"], lines["in/c.wav"]["change_db"]) == (True, -120)
    assert json.loads(command("in/a.wav", "-o", "in.restored", "--json").stdout) == common | {"skipped": True}


def test_the_change_is_measured_before_any_conversion(tmp_path, halving):
    (outcome,) = restore_files(take(tmp_path / "a.wav", seconds=2), prior=halving, rate=8_000)
    assert (outcome.seconds, outcome.change_db) == (2, pytest.approx(-6, abs=0.15))


def test_a_log_gets_lines_of_progress(monkeypatch):
    lines, heard = [], threading.Event()
    monkeypatch.setattr(terminal, "LOG_EVERY_SECONDS", 0.01)
    monkeypatch.setattr(terminal, "say", lambda line: lines.append(line) or ("25%" in line and heard.set()))
    with terminal.progress_bar("Restoring") as advance:
        advance(1, 4)
        assert heard.wait(60)
    assert lines[-1].startswith("Restoring: 25% after 0:0")


@pytest.mark.parametrize("call", ["restore a.wav -o b.wav", "inspect a.wav"])
def test_a_file_past_a_limit_is_refused_before_jax_loads(tmp_path, call):
    sf.write(tmp_path / "a.wav", np.zeros((9, 65)), 48_000)
    arguments = [sys.executable, "-X", "importtime", "-m", "loudar_jax", *call.split()]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, "a.wav: has 65 channels" in done.stderr, " jax\n" in done.stderr) == (1, True, False)


def test_m2l_restores_files_too(tmp_path, m2l_prior):
    write_audio(tmp_path / "a.flac", voice(1.5, 44_100), 44_100)
    (outcome,) = restore_files(tmp_path / "a.flac", prior=m2l_prior)
    assert probe(outcome.output)[:4] == probe(outcome.source)[:4]


def test_a_lowered_gain_and_a_short_file_are_told(command):
    write_audio("loud.wav", 100 * voice(0.3), 48_000)
    assert "lowered the gain by" in command("loud.wav", "-o", "loud.flac").stderr
    os.truncate("loud.wav", 20_000)
    assert "shorter than its header says" in command("loud.wav").stderr
    assert np.abs(read_audio("loud.restored.wav")[0]).max() > 1


def test_a_folder_is_mirrored_and_a_result_ignores_names_and_neighbours(command):
    for seed, name in enumerate(["takes/a.wav", "takes/deep/er/b.flac", "takes/.hidden.wav"]):
        take(name, seconds=0.8, seed=seed)
    Path("takes/notes.txt").write_text("words")
    assert command("takes/").status == 0
    assert listing("takes.restored") == ["a.wav", "deep/er/b.flac"]
    shutil.copy("takes/deep/er/b.flac", "other.flac")
    command("other.flac")
    assert Path("other.restored.flac").read_bytes() == Path("takes.restored/deep/er/b.flac").read_bytes()


def test_several_inputs_go_into_one_folder(command):
    take("one/a.wav"), take("two/a.wav"), take("b.wav")
    assert command("one", "two", "b.wav", "b.wav", "-o", "zeta0.5").status == 0
    assert listing("zeta0.5") == ["b.wav", "one/a.wav", "two/a.wav"]


def test_outputs_are_not_read_back(command):
    take("takes/a.wav"), take("b.wav")
    for _ in range(2):
        assert command("takes", "-o", "takes/out").status == 0
        assert command(*Path().glob("*.wav")).status == 0
    assert listing() == ["b.restored.wav", "b.wav", "takes/a.wav", "takes/out/a.wav"]


def test_a_second_run_skips_only_what_is_finished_from_the_same_things(command):
    take("in/a.wav"), take("in/b.wav"), take("in/c.wav")
    command("in", "-o", "out")
    Path("out/b.wav").unlink()
    assert "1 restored, 2 skipped" in command("in", "-o", "out", "--set", "batch_size=1").stderr
    before = Path("out/a.wav").read_bytes()
    for change in (["--seed", 1], ["--strength", 0.5], ["--steps", 3], ["--set", "sampler.zeta=0.1"]):
        outcome = command("in", "-o", "out", *change)
        assert (outcome.status, outcome.stderr.count("--overwrite")) == (1, 3)
    take("in/a.wav", seed=1)
    os.truncate("out/c.wav", 5_000)
    assert "1 skipped as finished, 2 failed" in command("in", "-o", "out").stderr
    assert Path("out/a.wav").read_bytes() == before
    assert command("in", "-o", "out", "--overwrite").status == 0
    assert Path("out/a.wav").read_bytes() != before


def test_no_input_is_ever_overwritten(command):
    before = take("in/a.wav").read_bytes()
    Path("link.wav").symlink_to("in/a.wav")
    for call in (["in/a.wav", "-o", "link.wav"], ["in", "-o", "in/../in"], ["in/a.wav", "-o", "in"]):
        assert command(*call, "--overwrite").status != 0
    take("b.wav"), take("b.restored.wav")
    assert "is an input" in command("b.wav", "b.restored.wav", "--overwrite").stderr
    assert Path("in/a.wav").read_bytes() == Path("b.restored.wav").read_bytes() == before


def test_two_inputs_never_share_an_output(command):
    take("in/a.wav"), take("in/a.mp3"), take("in/b.wav")
    outcome = command("in", "-o", "out")
    assert (outcome.status, listing("out")) == (1, ["b.wav"])
    assert "in/a.mp3: it and in/a.wav would both be written to out/a.wav" in outcome.stderr


def test_bad_files_are_named_and_the_rest_go_on(command):
    take("in/a.wav"), take("in/z.wav"), Path("in/empty.wav").touch(), Path("in/text.mp3").write_text("words")
    sf.write("in/nan.wav", [0, np.nan], 48_000, "FLOAT")
    Path("nothing").mkdir()
    outcome = command("in", "missing.wav", "nothing", "-")
    assert (outcome.status, listing("in.restored")) == (1, ["a.wav", "z.wav"])
    causes = ["empty.wav: is empty", "text.mp3: is not audio", "nan.wav: holds NaN", "missing.wav: no such file"]
    for cause in [*causes, "nothing: holds no audio", "-: no such file"]:
        assert cause in outcome.stderr


@pytest.mark.parametrize("failure", [LoudarError("a.wav: vanished"), KeyboardInterrupt()])
def test_a_failure_part_way_leaves_no_file(tmp_path, halving, monkeypatch, failure):
    take(tmp_path / "in/a.wav", seconds=5), take(tmp_path / "in/b.wav")
    passes, read_blocks = [], jobs.read_blocks

    def failing(path):
        passes.append(path)
        for number, block in enumerate(read_blocks(path)):
            if len(passes) == 2 and number == 2:
                raise failure
            yield block

    monkeypatch.setattr(jobs, "read_blocks", failing)
    try:
        errors = [str(outcome.error) for outcome in restore_files(tmp_path / "in", tmp_path / "out", halving)]
    except KeyboardInterrupt:
        assert listing(tmp_path / "out") == []
    else:
        assert (errors, listing(tmp_path / "out")) == (["a.wav: vanished", "None"], ["b.wav"])


def test_an_output_that_cannot_be_written_does_not_stop_the_rest(command):
    take("in/a/a.wav", seconds=3), take("in/b.wav"), take("out/b.flac").rename("out/a")
    outcome = command("in", "-o", "out")
    assert (outcome.status, listing("out")) == (1, ["a", "b.wav"])
    assert "out/a/a.wav: cannot write" in outcome.stderr


@pytest.mark.parametrize(
    "call",
    [
        ["a.wav", "-o", "a.txt"],
        ["a.wav", "b.wav", "-o", "c.wav"],
        ["a.wav", "--strength", "2"],
        ["a.wav", "--track", "0"],
        ["a.wav", "-o", "-", "--json"],
        ["a.wav", "--strength", "nan"],
        ["a.wav", "--set", "nonsense=1"],
        ["a.wav", "--set", "segment.context=99"],
        ["a.wav", "--set", "batch_size=many"],
    ],
)
def test_a_wrong_call_exits_with_2(command, call):
    take("a.wav"), take("b.wav")
    assert command(*call).status == 2
    assert listing() == ["a.wav", "b.wav"]
