"""Ordinary music that a restorer could take for damage."""

import warnings

import numpy as np
import pytest
import soundfile as sf

import loudar_jax as lj
from loudar_jax.audio.samples import resample
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.evaluation.metrics import si_sdr
from tests.tiny_priors import Halving, snr_db, voice

RATE = 48_000


def pluck(hertz, seconds):
    time = np.arange(round(seconds * RATE)) / RATE
    string = sum(np.sin(2 * np.pi * k * hertz * time + k**2) * np.exp(-(2 + k / 2) * time) / k for k in range(1, 30))
    pick = 0.2 * np.random.default_rng(round(hertz)).standard_normal(len(time)) * np.exp(-15 * time)
    return 0.1 * (string + pick) * np.minimum((seconds - time) / 0.01, 1)


def sequence(notes, gains, seconds=0.45):
    audio = np.zeros(round((len(notes) / 2 + seconds) * RATE), np.float32)
    for beat, (hertz, gain) in enumerate(zip(notes, gains, strict=True)):
        audio[beat * RATE // 2 :][: round(seconds * RATE)] += gain * pluck(hertz, seconds)
    return audio


def worst_loss_db(before, after, rate=RATE):
    was, now = (
        np.sum(x[: len(x) // rate * rate].reshape(-1, rate // 10) ** 2, axis=1) + 1e-12 for x in (before, after)
    )
    return float(np.max(10 * np.log10(was / now)[was > 1e-3 * was.max()]))


@pytest.fixture(scope="module")
def repairing(mel_prior):
    """It halves what the repairs leave."""
    spec = mel_prior.with_settings({"segment.frames": 384, "segment.context": 96, "repair.echoes": True}).typed
    return Halving(spec, mel_prior.weights, mel_prior.codec)


PLAYED = {
    "a decrescendo": sequence([147] * 8, 0.7 ** np.arange(8)),
    "one whose notes ring on": sequence([147] * 8, 0.7 ** np.arange(8), 1.4),
    "chords that fall through each bar": sequence(
        [147] * 4 + [196] * 4 + [165] * 3, [1, 0.7, 0.5, 0.35] * 2 + [1, 0.7, 0.5]
    ),
    "a fading loop": np.concatenate([0.7**k * sung_phrase(1.0) for k in range(5)]),
}


@pytest.mark.parametrize("name", PLAYED)
def test_music_that_repeats_itself_is_kept_and_the_user_is_told(repairing, name):
    with pytest.warns(UserWarning, match="--only echo removes it"):
        assert worst_loss_db(PLAYED[name] / 2, lj.restore(PLAYED[name], RATE, repairing)) < 0.5


def test_only_echo_removes_such_repeats(repairing):
    audio = PLAYED["a decrescendo"]
    restored = lj.restore(audio, RATE, repairing, only="echo")
    assert snr_db(audio[: RATE // 2], restored[: RATE // 2]) > 20
    assert restored[RATE // 2 :].std() < 0.05 * audio[RATE // 2 :].std()


def test_a_last_word_loses_its_echoes_as_the_rest_of_the_take_does(repairing):
    dry = np.r_[sung_phrase(5.0), np.zeros(6 * RATE), pluck(220, 0.3), np.zeros(3 * RATE)].astype(np.float32)
    wet = sum(0.5**k * np.pad(dry, (k * 17_000, 0))[: len(dry)] for k in range(12))
    with warnings.catch_warnings(action="error"):
        restored = lj.restore(wet, RATE, repairing)
    assert restored[-3 * RATE :].std() < 0.1 * wet[-3 * RATE :].std()


@pytest.mark.parametrize("offset", [lambda t: 0.2, lambda t: -0.05 - 0.02 * t], ids=["steady", "drifting"])
def test_an_offset_goes_and_silence_stays_silent(halving, offset):
    mono = np.r_[voice(2.0), np.zeros(RATE // 2, np.float32)]
    shifted = (mono + offset(np.arange(len(mono)) / RATE) * (mono != 0))[: 2 * RATE].astype(np.float32)
    stereo = np.stack([shifted, -mono[: 2 * RATE]], axis=1)
    restored = lj.restore(stereo, RATE, halving)
    assert np.abs(restored.reshape(4, -1, 2).mean(axis=1)).max() < 0.002
    assert [entry["name"] for entry in lj.inspect(stereo, RATE, halving)] == ["offset", "other"]
    assert not lj.restore(mono + np.float32(0.2), RATE, halving)[-RATE // 4 :].any()
    with pytest.warns(UserWarning, match="only the waveform stages"):
        np.testing.assert_allclose(lj.restore(stereo, RATE, halving, keep="hum"), stereo, atol=1e-6)


def case(shared, name):
    return sf.read(shared / "cases" / f"{name}.flac", dtype="float32")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fading_loop", "decrescendo"])
def test_no_note_of_a_real_loop_loses_3_db(shared, name):
    audio, rate = case(shared, name)
    assert worst_loss_db(audio, lj.restore(audio, rate), rate) < 1


@pytest.mark.slow
def test_a_safety_track_comes_back_as_it_was(shared):
    dry = case(shared, "dry")[0]
    for pair, clean in (case(shared, "safety_track")[0], 1), (np.stack([dry / 5, np.tanh(12 * dry)], axis=1), 0):
        restored = lj.restore(pair, RATE)
        assert snr_db(pair[:, clean], restored[:, clean]) > 35
        assert si_sdr(pair[:, clean], restored[:, 1 - clean]) > si_sdr(pair[:, clean], pair[:, 1 - clean]) + 3


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sound"), [("drums", "drums"), ("harmony", "several voices")])
def test_under_auto_what_is_out_of_scope_is_left_alone(shared, name, sound):
    audio, rate = case(shared, name)
    with pytest.warns(UserWarning, match=f"sounds like {sound}, which is out of scope") as told:
        restored = lj.restore(audio, rate, "auto")
    assert len(told) == 1
    assert lj.mel_distance(*(resample(x, rate, RATE) for x in (audio, restored))) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["overdrive", "amplifiers"])
def test_a_dry_di_is_barely_changed(shared, name):
    takes = [sf.read(path) for path in sorted((shared / "yardstick/real" / name / "dry").iterdir())]
    pairs = zip(takes, lj.restore_many(takes, "guitar"), strict=True)
    assert np.mean([lj.mel_distance(dry, after, rate) for (dry, rate), after in pairs]) < 0.4


@pytest.mark.slow
def test_only_reverb_takes_the_plate_off_a_finished_lead_and_leaves_its_tone(shared):
    wet, goal = case(shared, "produced")[0], case(shared, "produced_without_reverb")[0]
    restored = lj.restore(wet, RATE, only="reverb")
    assert lj.mel_distance(goal, restored.mean(axis=1)) < 0.65 * lj.mel_distance(goal, wet.mean(axis=1))
    assert np.std(restored @ [1, -1]) < 0.2 * np.std(wet @ [1, -1])


@pytest.mark.slow
def test_only_reverb_keeps_an_echo(shared):
    wet = sf.read(shared / "yardstick/voice/echo/vocadito_1_00.flac", dtype="float32")[0]
    assert lj.mel_distance(wet, lj.restore(wet, RATE, only="reverb")) < 0.3
