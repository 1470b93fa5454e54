"""The bundled priors, at the job that they exist for."""

import numpy as np
import pytest
import soundfile

import loudar_jax as lj
from loudar_jax.evaluation.metrics import mel_distance


def read(path):
    return soundfile.read(path, dtype="float32")[0]


def test_the_demo_dries_its_phrase_and_replaces_nothing(loudar, tmp_path):
    (tmp_path / "phrase.png").write_text("mine")
    assert loudar("demo", "-o", tmp_path).status == 0
    dry, before, after = (read(tmp_path / f"phrase-2.{name}.wav") for name in ("dry", "before", "after"))
    assert mel_distance(dry, after) < 0.7 * mel_distance(dry, before)
    assert (tmp_path / "phrase-2.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "phrase.png").read_text() == "mine"


def test_the_demo_names_a_file_that_is_not_audio(loudar, tmp_path):
    (tmp_path / "notes.wav").write_text("not audio")
    outcome = loudar("demo", tmp_path / "notes.wav", "-o", tmp_path / "out")
    assert (outcome.status, outcome.stderr.count("\n")) == (1, 1)
    assert "notes.wav" in outcome.stderr


def distances(shared, condition, prior, every=3):
    """The mean mel distance to the dry clip, before and after, over some of the scored clips."""
    root, rows = shared / "yardstick" / "voice", []
    for path in sorted((root / condition).glob("*.flac"))[::every]:
        dry, wet = read(root / "dry" / path.name), read(path)
        rows.append([mel_distance(dry, audio) for audio in (wet, lj.restore(wet, 48_000, prior))])
    return np.mean(rows, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(("condition", "least"), [("room", 0.25), ("echo", 0.7), ("crush", 0.2), ("clip", 0.1)])
def test_real_recordings_improve(shared, condition, least):
    before, after = distances(shared, condition, lj.load_prior("voice"))
    assert 1 - after / before > least


@pytest.mark.slow
def test_dry_recordings_are_barely_changed(shared):
    assert distances(shared, "dry", lj.load_prior("voice"))[1] < 0.8
