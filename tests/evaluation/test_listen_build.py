import json

import numpy as np
import pyloudnorm
import pytest
import soundfile as sf
import yaml

from loudar_jax.evaluation.listening.building import match_stimuli


def test_a_test_is_whole_blind_and_matched(loudar, folders, phrases, tmp_path):
    clean, noisy, better = folders
    for index, phrase in enumerate(phrases):
        sf.write(better / f"take{index}.wav", 1e-4 * np.tile(phrase[:, None], (2, 2)), 22_050, "FLOAT")
    out = tmp_path / "My Test"
    outcome = loudar("listen", "build", clean, noisy, f"<b>'x={better}", f"1-2={noisy}", "-o", out, "--trials", 3)
    assert outcome.status == 0
    assert "Drew 3 of the 6 clips" in outcome.stderr
    assert "?config=loudar_my_test.yaml" in outcome.stderr
    text = (out / "configs/loudar_my_test.yaml").read_text()
    assert "\n  -\n    - random\n" in text  # webMUSHRA's parser misreads "- - random"
    *_, (order, *pages), finish = yaml.safe_load(text)["pages"]
    assert (order, len(pages), finish["type"], finish["writeResults"]) == ("random", 3, "finish", True)
    key = json.loads((out / "key.json").read_text())["trials"]
    for page in pages:
        assert list(page["stimuli"]) == ["anchor", "b_x", "system_1-2"]
        files = {"reference": page["reference"], **page["stimuli"]}
        assert key[page["id"]]["files"] == files
        assert not any(name in file for name, file in files.items())
        for file in files.values():
            audio, rate = sf.read(out / file)
            assert (rate, audio.shape) == (48_000, (28_800, 2))
            assert pyloudnorm.Meter(rate).integrated_loudness(audio) == pytest.approx(-23, abs=0.05)
        reference, source = sf.read(out / page["reference"])[0], sf.read(key[page["id"]]["sources"]["reference"])[0]
        assert np.corrcoef(reference[480:-480:3, 0], source[160:-160])[0, 1] > 0.99


def test_mono_clips_reach_both_ears_in_time(loudar, folders, tmp_path):
    for path in folders[2].iterdir():
        sf.write(path, np.pad(sf.read(path)[0], (400, 0)), 16_000, "FLOAT")
    outcome = loudar("listen", "build", *folders, "-o", tmp_path / "test", "--trials", 1)
    assert (outcome.stderr.count("ms late"), "is 25.00 ms late" in outcome.stderr) == (1, True)
    (trial,) = json.loads((tmp_path / "test/key.json").read_text())["trials"].values()
    stimuli = {name: sf.read(tmp_path / "test" / file)[0] for name, file in trial["files"].items()}
    for audio in stimuli.values():
        left, right = audio.T
        np.testing.assert_array_equal(left, right)
        assert pyloudnorm.Meter(48_000).integrated_loudness(audio) == pytest.approx(-23, abs=0.05)
    assert np.corrcoef(stimuli["reference"][:, 1], stimuli["better"][:, 1])[0, 1] > 0.99


def test_a_long_peaky_trial_is_cut_and_lowered_as_one(tmp_path):
    steady = 0.001 * np.random.default_rng(0).standard_normal(15 * 8000)
    steady[: 3 * 8000] = 0
    spiky = steady.copy()
    spiky[60_000] = 0.1
    sources = {"reference": tmp_path / "a.wav", "anchor": tmp_path / "b.wav"}
    for path, audio in zip(sources.values(), (steady, spiky), strict=True):
        sf.write(path, audio, 8000, "FLOAT")
    stimuli = match_stimuli(sources, print)
    assert stimuli.start_seconds == pytest.approx(3, abs=0.01)
    assert np.abs(stimuli.audio["anchor"]).max() == pytest.approx(10 ** (-1 / 20))
    assert stimuli.lufs < -30
    for audio in stimuli.audio.values():
        assert len(audio) == 12 * stimuli.rate
        assert pyloudnorm.Meter(stimuli.rate).integrated_loudness(audio) == pytest.approx(stimuli.lufs, abs=0.05)


def test_a_failure_leaves_nothing_behind(loudar, folders, tmp_path):
    sf.write(folders[2] / "take1.wav", np.zeros(9600), 16_000)
    before = set(tmp_path.iterdir())
    outcome = loudar("listen", "build", *folders, "-o", tmp_path / "test")
    assert (outcome.status, set(tmp_path.iterdir())) == (1, before)
    assert "take1.wav: is silent" in outcome.stderr


def test_a_folder_in_use_is_kept(loudar, folders):
    assert loudar("listen", "build", *folders, "-o", folders[0]).status == 1
    assert len(list(folders[0].iterdir())) == 6


@pytest.mark.parametrize("names", [["Reference"], ["a b", "a_b"], list("abcdefghijk")])
def test_systems_that_do_not_fit_are_a_wrong_call(loudar, folders, tmp_path, names):
    systems = [f"{name}={folders[2]}" for name in names]
    assert loudar("listen", "build", *folders[:2], *systems, "-o", tmp_path / "test").status == 2
