"""The bundled priors, at the job that they exist for."""

import numpy as np
import pytest
import soundfile
from scipy import signal

import loudar_jax as lj
from loudar_jax.audio.samples import resample
from loudar_jax.evaluation.metrics import mel_distance


def read(path):
    return soundfile.read(path, dtype="float32")[0]


def hiss_db(audio):
    """The share of the power that lies above the highest partial of the demo's vowels."""
    hertz, power = signal.welch(audio, 48_000)
    return 10 * np.log10(power[hertz > 11_000].sum() / power.sum())


def test_the_demo_dries_its_phrase_keeps_its_consonants_and_replaces_nothing(loudar, tmp_path):
    (tmp_path / "phrase.png").write_text("mine")
    assert loudar("demo", "-o", tmp_path).status == 0
    dry, before, after = (read(tmp_path / f"phrase-2.{name}.wav") for name in ("dry", "before", "after"))
    assert mel_distance(dry, after) < 0.5 * mel_distance(dry, before)
    assert hiss_db(after) == pytest.approx(hiss_db(dry), abs=2)
    assert (tmp_path / "phrase-2.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "phrase.png").read_text() == "mine"


def test_the_demo_names_a_file_that_is_not_audio(loudar, tmp_path):
    (tmp_path / "notes.wav").write_text("not audio")
    outcome = loudar("demo", tmp_path / "notes.wav", "-o", tmp_path / "out")
    assert (outcome.status, outcome.stderr.count("\n")) == (1, 1)
    assert "notes.wav" in outcome.stderr


def distances(shared, instrument, condition, settings=None, name=None, every=3):
    """The mean mel distance to the dry clip, before and after, over some of the scored clips."""
    prior = lj.load_prior(name or instrument).with_settings(settings or {})
    root, rows = shared / "yardstick" / instrument, []
    for path in sorted((root / condition).glob("*.flac"))[::every]:
        dry, wet = read(root / "dry" / path.name), read(path)
        rows.append([mel_distance(dry, audio) for audio in (wet, lj.restore(wet, 48_000, prior))])
    return np.mean(rows, axis=0)


def removed(*arguments):
    before, after = distances(*arguments)
    return 1 - after / before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("instrument", "condition", "share"),
    [
        ("voice", "diffvox", 0.29),
        ("voice", "room", 0.48),
        ("voice", "crush", 0.59),
        ("voice", "gsm", 0.34),
        ("guitar", "amp", 0.36),
    ],
)
def test_synthetic_effects_are_removed_by_their_recorded_shares(shared, instrument, condition, share):
    assert removed(shared, instrument, condition) == pytest.approx(share, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("instrument", ["voice", "guitar"])
def test_dry_recordings_are_barely_changed(shared, instrument):
    assert distances(shared, instrument, "dry")[1] < 0.06


@pytest.mark.slow
def test_raw_studio_stems_are_barely_changed(shared):
    stems = [soundfile.read(path) for path in sorted((shared / "yardstick/real/productions/dry").glob("*.flac"))]
    pairs = zip(stems, lj.restore_many(stems, lj.load_prior("voice")), strict=True)
    changes = [mel_distance(*(resample(x, rate, 48_000) for x in (dry, after))) for (dry, rate), after in pairs]
    assert np.mean(changes) < 0.2


@pytest.mark.slow
def test_em_removes_an_effect_that_the_network_never_heard(shared):
    blind, both = (
        removed(shared, "voice", "echo", {"repair.echoes": False, "hybrid.mode": mode}) for mode in ("blind", "both")
    )
    assert blind > 0.35
    assert both > 0.05 + removed(shared, "voice", "echo", {"hybrid.mode": "supervised"})


@pytest.mark.slow
@pytest.mark.parametrize("condition", ["clip", "crush"])
def test_the_papers_form_restores_and_its_operator_does_the_work(shared, condition):
    fitted, frozen = (
        distances(shared, "voice", condition, settings, "voice-latent", every=1)
        for settings in ({}, {"sampler.inner_steps": 0})
    )
    assert fitted[1] < 0.855 * fitted[0]
    assert frozen[1] > 0.96 * frozen[0]
