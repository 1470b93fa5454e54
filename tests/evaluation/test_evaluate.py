import csv
import json

import numpy as np
import pytest
import soundfile as sf
import soxr

import loudar_jax as lj
from loudar_jax.evaluation.embeddings.mel_stats import MEL_STATS
from loudar_jax.evaluation.kad import kad
from loudar_jax.evaluation.reporting.report import FILES


@pytest.fixture
def run(loudar, tmp_path):
    def evaluate(*arguments):
        outcome = loudar("evaluate", *arguments, "--json", tmp_path / "all.json", "--overwrite")
        return outcome, json.loads((tmp_path / "all.json").read_text())

    return evaluate


def keep(count, *folders):
    for folder in folders:
        for path in sorted(folder.iterdir())[count:]:
            path.unlink()


def test_every_output_tells_the_same_story(run, folders, tmp_path):
    clean, noisy, better = folders
    outcome, results = run(clean, noisy, f"@$x^$={better}", "-o", tmp_path / "out")
    assert (outcome.status, outcome.stderr) == (0, "")
    worse, best = results["systems"].values()
    for metric, figure in best["summary"].items():
        assert figure["low"] <= figure["value"] <= figure["high"]
        assert (figure["value"] < worse["summary"][metric]["value"]) == (metric != "si_sdr_db")
    mel = best["summary"]["mel_db"]
    assert mel["value"] == pytest.approx(np.mean([clip["mel_db"] for clip in best["clips"].values()]))
    assert best["difference"]["mel_db"]["high"] < 0
    sets = [np.stack([MEL_STATS(*sf.read(path)) for path in sorted(folder.iterdir())]) for folder in (clean, noisy)]
    assert worse["summary"]["kad/mel-stats"]["value"] == pytest.approx(kad(*sets), rel=1e-4)

    files = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert set(files) == set(FILES)
    cell = f"{mel['value']:.2f} [{mel['low']:.2f}, {mel['high']:.2f}] †"
    assert all(cell in text for text in (outcome.stdout, files["summary.md"].decode(), files["summary.tex"].decode()))
    assert ["'@$x^$", "mel_db", "6", str(mel["value"])] in [
        row[:4] for row in csv.reader(files["summary.csv"].decode().splitlines())
    ]
    assert len(files["clips.csv"].splitlines()) == 13
    assert files["summary.png"].startswith(b"\x89PNG")


def test_whatever_is_left_out_is_named(run, folders):
    clean, noisy, better = folders
    (better / "take0.wav").rename(better / "stray.wav")
    (noisy / "take1.wav").write_text("not audio")
    sf.write(clean / "take2.wav", np.zeros(8000), 16_000)
    outcome, results = run(*folders)
    assert outcome.status == 1
    for name in ("take0.wav", "stray.wav", "take1.wav", "take2.wav"):
        assert name in outcome.stderr
        assert name in " ".join(results["unpaired"] + results["failed"])
    assert [list(system["clips"]) for system in results["systems"].values()] == [["take3", "take4", "take5"]] * 2
    assert "Left out: 2 unpaired, 2 failed." in outcome.stdout


def test_a_silent_or_short_output_is_scored_and_not_excused(run, folders, phrases):
    clean, _, better = folders
    keep(3, clean, better)
    sf.write(better / "take0.wav", 0 * phrases[0], 16_000)
    sf.write(better / "take1.wav", phrases[1][:4000], 16_000)
    outcome, results = run(clean, better)
    silent, short, whole = (clip["mel_db"] for clip in results["systems"]["better"]["clips"].values())
    assert outcome.status == 0
    assert min(silent, short) > whole
    assert "take1.wav: lasts 0.25 s" in outcome.stderr


def test_rate_channels_and_level_make_no_difference(run, folders, phrases):
    clean, _, better = folders
    keep(1, clean, better)
    other = 0.1 * soxr.resample(phrases[0], 16_000, 44_100)
    sf.write(better / "take0.wav", np.stack([other, 0.5 * other], axis=1), 44_100, "FLOAT")
    outcome, results = run(clean, better)
    summary = results["systems"]["better"]["summary"]
    assert summary["mel_db"]["value"] < 0.05
    assert summary["cosine/mel-stats"]["value"] < 1e-3
    assert summary["kad/mel-stats"] == {"value": None, "low": None, "high": None}
    assert "n/a" in outcome.stdout


def test_two_clips_give_kad_no_interval(run, folders):
    keep(2, *folders)
    figure = run(*folders[:2])[1]["systems"]["noisy"]["summary"]["kad/mel-stats"]
    assert figure["value"] is not None and figure["low"] is None


@pytest.mark.parametrize("flag", ["--json", "-o"])
def test_results_that_exist_are_kept(loudar, folders, tmp_path, flag):
    earlier = tmp_path / "summary.csv"
    earlier.write_text("mine")
    outcome = loudar("evaluate", *folders, flag, earlier if flag == "--json" else tmp_path)
    assert (outcome.status, earlier.read_text()) == (1, "mine")
    assert "--overwrite" in outcome.stderr


def test_an_unknown_embedding_is_a_wrong_call(loudar, folders):
    outcome = loudar("evaluate", *folders, "--embedding", "clapp")
    assert outcome.status == 2
    assert "afx-rep, fxencoder, clap, singer" in outcome.stderr


def test_python_scores_with_an_embedding_of_ones_own(folders):
    clean, noisy, better = folders
    treble = lj.Embedding("treble", "1", 16_000, lambda audio: np.array([0.01, np.diff(audio).std()]))
    results = lj.evaluate_folders(str(clean), {"noisy": noisy, "better": str(better)}, [treble, "mel-stats"])
    scores = {name: system["summary"] for name, system in results["systems"].items()}
    for metric in ("mel_db", "cosine/treble", "cosine/mel-stats"):
        assert scores["better"][metric]["value"] < scores["noisy"][metric]["value"]
