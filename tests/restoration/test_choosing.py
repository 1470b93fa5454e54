"""`--prior auto`, and the warning on a recording that does not suit its prior."""

import numpy as np
import pytest
from msgspec.structs import replace

import loudar_jax as lj
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.audio.writing import write_audio
from loudar_jax.effects import ambience
from loudar_jax.restoration import options
from loudar_jax.restoration.batching import Batcher
from loudar_jax.restoration.options import as_priors
from loudar_jax.restoration.recording import survey
from tests.tiny_priors import Halving, snr_db, voice

RATE = 48_000


def recording(audio, rate=RATE):
    columns = audio.reshape(len(audio), -1).astype(np.float32)
    return survey("take.wav", rate, len(audio), lambda: [columns])


def choose_prior(take, priors):
    return Batcher().run([options.choose_prior(take, priors)])[0]


@pytest.fixture(scope="module")
def bundled():
    return as_priors("auto")


def test_a_drum_loop_and_a_band_are_named_in_one_line(bundled):
    rng = np.random.default_rng(5)
    loop = ambience.drums(rng, 4 * RATE, RATE)
    for audio, name in (loop, "drums"), (ambience.band(rng, 4 * RATE, RATE) + 0.3 * loop, "a full mix"):
        assert choose_prior(recording(audio), bundled)[1].startswith(f"take.wav: sounds like {name}, which")


@pytest.mark.parametrize("gain", [1e-6, 1, 3e4])
def test_a_voice_is_heard_at_any_level_after_a_rest_and_in_opposed_channels(bundled, gain):
    take = np.r_[np.zeros(12 * RATE), gain * sung_phrase(4, RATE)]
    prior, warning = choose_prior(recording(np.stack([take, -take], axis=1)), bundled[::-1])
    assert (prior.typed.suits, warning) == ("voice", "")


@pytest.mark.parametrize("audio", [np.zeros(3 * RATE), np.ones(1), voice(0.01)])
def test_silence_and_scraps_get_no_warning(bundled, audio):
    assert choose_prior(recording(audio), bundled)[1] == ""


@pytest.mark.parametrize(
    ("folder", "suits", "other"),
    [
        ("voice/dry", "voice", 1),
        ("real/productions/wet", "voice", 1),
        ("guitar/dry", "guitar", 0),
        ("guitar/amp", "guitar", 0),
    ],
)
def test_real_recordings_get_their_prior_and_the_other_one_says_so(shared, bundled, folder, suits, other):
    takes = [recording(*read_audio(path)) for path in sorted((shared / "yardstick" / folder).iterdir())]
    assert np.mean([choose_prior(take, bundled)[0].typed.suits == suits for take in takes]) > 0.85
    warnings = [choose_prior(take, [bundled[other]])[1] for take in takes]
    assert np.mean([warning.endswith(f"Try --prior {suits}.") for warning in warnings]) > 0.6


@pytest.fixture
def pair(mel_prior, monkeypatch):
    """A prior that halves and one that does not, and an ear that takes a loud recording for a guitar."""

    def listen(take):
        yield []
        return {"voice": float(take.levels[0] < 1), "guitar": float(take.levels[0] >= 1), "mix": 0.0, "bass": 0.0}

    monkeypatch.setattr("loudar_jax.restoration.options.classify", listen)
    parts = mel_prior.weights, mel_prior.codec
    return [
        lj.Prior(replace(mel_prior.typed, suits="voice"), *parts),
        Halving(replace(mel_prior.typed, suits="guitar"), *parts),
    ]


def test_low_strings_that_pass_for_a_bass_get_the_guitar_prior(pair, monkeypatch):
    def listen(take):
        yield []
        return {"voice": 0.1, "guitar": 0.2, "bass": 0.7}

    monkeypatch.setattr("loudar_jax.restoration.options.classify", listen)
    assert choose_prior(recording(voice(2)), pair) == (pair[1], "")


def test_each_clip_gets_its_own_prior_and_the_order_holds(pair):
    clips = [gain * voice(0.6, seed=seed) for seed, gain in enumerate([100, 1, 1, 100])]
    results = list(lj.restore_many([(clip, RATE) for clip in clips], pair))
    assert [bool(snr_db(clip / 2, out) > 30) for clip, out in zip(clips, results, strict=True)] == [1, 0, 0, 1]


def test_files_are_told_and_skipped_when_finished(pair, tmp_path):
    write_audio(tmp_path / "a.wav", 100 * voice(1.6), RATE)
    (outcome,) = lj.restore_files(tmp_path / "a.wav", tmp_path / "b.wav", pair[0])
    assert outcome.notes == (
        f"{tmp_path / 'a.wav'}: sounds like a guitar, but this prior is for one voice. Try --prior guitar.",
    )
    assert lj.restore_files(tmp_path / "a.wav", prior=pair, report=True)[0].notes == ()
    assert lj.restore_files(tmp_path / "a.wav", prior=pair)[0].skipped
    with pytest.warns(UserWarning, match="sounds like a guitar"):
        lj.restore(100 * voice(1.6), RATE, pair[0])


def test_auto_is_no_prior_to_load_unless_a_folder_has_that_name(mel_prior, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(lj.UsageError, match="only restoring takes it"):
        lj.load_prior("auto")
    with pytest.raises(lj.UsageError, match="suits"):
        lj.restore(voice(0.1), RATE, [mel_prior, mel_prior])
    lj.save_prior(mel_prior, "auto")
    assert [prior.fingerprint for prior in as_priors("auto")] == [mel_prior.fingerprint]


@pytest.mark.slow
def test_at_most_one_real_take_in_twenty_is_called_out_of_scope(shared, bundled):
    takes = [recording(*read_audio(path)) for path in sorted(shared.glob("yardstick/real/*/*/*.flac"))]
    assert len(takes) > 80
    assert np.mean([bool(choose_prior(take, bundled)[1]) for take in takes]) <= 0.05
