import csv
import json

import numpy as np
import pytest
import soundfile as sf
import soxr

import loudar_jax as lj
from loudar_jax.evaluation.embeddings.embedding import MEL_STATS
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
        assert (figure["value"] < worse["summary"][metric]["value"]) == (metric not in ("si_sdr_db", "estoi"))
    mel = best["summary"]["mel_db"]
    assert mel["value"] == pytest.approx(np.mean([clip["mel_db"] for clip in best["clips"].values()]))
    assert best["difference"]["mel_db"]["high"] < 0
    sets = [np.stack([MEL_STATS(*sf.read(path)) for path in sorted(folder.iterdir())]) for folder in (clean, noisy)]
    assert worse["summary"]["kad/mel-stats"]["value"] == pytest.approx(kad(*sets), rel=1e-4)

    files = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert set(files) == set(FILES)
    value, rest = f"{mel['value']:.2f}", f" [{mel['low']:.2f}, {mel['high']:.2f}] †"
    assert f" {value}{rest}" in outcome.stdout
    assert f"**{value}**{rest}" in results["table"] == files["summary.md"].decode()
    assert rf"\textbf{{{value}}}{rest}" in files["summary.tex"].decode()
    assert [line.count("**") for line in results["table"].splitlines()[2:4]] == [0, 12]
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
    assert "Too few clips to mark a difference" in outcome.stdout


def test_a_silent_output_is_scored_and_not_excused(run, folders, phrases):
    clean, _, better = folders
    keep(2, clean, better)
    sf.write(better / "take0.wav", 0 * phrases[0], 16_000)
    outcome, results = run(clean, better)
    silent, whole = (clip["mel_db"] for clip in results["systems"]["better"]["clips"].values())
    assert (outcome.status, outcome.stderr) == (0, "")
    assert silent > whole


@pytest.mark.parametrize("rate", [16_000, 44_100])
@pytest.mark.parametrize(
    ("lead", "tail", "done"),
    [
        (0, -0.09, "lacks 90.00 ms of its clean clip, so only 0.000 to 0.510 s is scored."),
        (-0.09, 0, "is 90.00 ms early, and is moved into time; lacks 90.00 ms of its clean clip, so only 0.090 to"),
        (0.05, 0, "is 50.00 ms late, and is moved into time."),
        (0.05, -0.05, "is 50.00 ms late, and is moved into time; lacks 50.00 ms"),
        (0, 3, "runs 3000.00 ms past its clean clip, and is cut."),
    ],
)
def test_a_perfect_output_that_is_trimmed_or_late_scores_as_one(run, folders, phrases, rate, lead, tail, done):
    clean, _, better = folders
    keep(1, clean, better)
    padded = np.pad(soxr.resample(phrases[0], 16_000, rate), 4 * rate)
    sf.write(better / "take0.wav", padded[round((4 - lead) * rate) : round((4.6 + tail) * rate)], rate, "FLOAT")
    outcome, results = run(clean, better)
    figures = results["systems"]["better"]["clips"]["take0"]
    assert figures["mel_db"] < 0.05 and figures["cosine/mel-stats"] < 1e-3
    assert figures["si_sdr_db"] > (59 if rate == 16_000 else 40)
    assert (outcome.status, outcome.stderr.splitlines()) == (0, results["notes"])
    assert f"take0.wav: {done}" in outcome.stderr
    assert "moved or cut to match: 1." in outcome.stdout


def test_one_system_s_delay_changes_no_other_figure_and_can_be_kept(run, folders, phrases):
    clean, noisy, better = folders
    before = run(*folders)[1]["systems"]
    for path in better.iterdir():
        sf.write(path, np.roll(sf.read(path)[0], 333), 16_000, "FLOAT")
    moved, kept = run(*folders)[1], run(clean, noisy, better, "--keep-delay")[1]
    assert moved["systems"]["noisy"] == before["noisy"]
    assert (len(moved["notes"]), kept["notes"]) == (6, [])
    right, after, unmoved = (
        s["better"]["summary"]["si_sdr_db"]["value"] for s in (before, moved["systems"], kept["systems"])
    )
    assert after == pytest.approx(right, abs=0.5) and unmoved < 10


@pytest.mark.parametrize("samples", [4000, 30_000])
def test_a_large_mismatch_is_an_error(run, folders, phrases, samples):
    sf.write(folders[2] / "take1.wav", np.resize(phrases[1], samples), 16_000)
    outcome, results = run(*folders)
    assert (outcome.status, results["clip_count"], len(results["failed"])) == (1, 5, 1)
    assert f"take1.wav: lasts {samples / 16_000:.2f} s where its clean clip lasts 0.60 s" in outcome.stderr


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


def test_seeds_are_pooled_and_their_spread_widens_the_interval(run, folders, tmp_path):
    clean, noisy, better = folders
    apart = run(*folders, "--metrics", "mel,kad")[1]["systems"]
    outcome, results = run(clean, f"Input={noisy}", f"Ours={noisy}", f"Ours={better}", "--metrics", "mel,kad")
    pooled = results["systems"]["Ours"]
    assert (list(results["systems"]), pooled["runs"]) == (["Input", "Ours"], 2)
    for metric in ("mel_db", "kad/mel-stats"):
        values = [system["summary"][metric]["value"] for system in apart.values()]
        assert pooled["summary"][metric]["value"] == pytest.approx(np.mean(values))
        assert pooled["spread"][metric] == pytest.approx(np.std(values, ddof=1))
    # It wins on every clip, but by one lucky seed of two.
    inputs = results["systems"]["Input"]["clips"]
    assert all(pooled["clips"][clip]["mel_db"] < inputs[clip]["mel_db"] for clip in inputs)
    assert pooled["difference"]["mel_db"]["high"] == 0
    assert f" ±{pooled['spread']['mel_db']:.2f} [" in outcome.stdout and "2 of Ours" in outcome.stdout
    assert lj.evaluate_folders(clean, {"Input": noisy, "Ours": [noisy, better]}, metrics=["mel", "kad"]) == results


def test_the_chosen_metrics_come_in_their_order_and_estoi_passes_over_a_short_clip(run, folders, phrases, tmp_path):
    for folder in folders:
        sf.write(folder / "take0.wav", phrases[0][:4000], 16_000)
    outcome, results = run(*folders, "--metrics", "estoi", "--metrics", "mel", "-o", tmp_path / "out")
    noisy = results["systems"]["noisy"]
    short, *others = (clip["estoi"] for clip in noisy["clips"].values())
    assert (list(noisy["summary"]), results["embeddings"], short) == (["estoi", "mel_db"], {}, None)
    assert noisy["summary"]["estoi"]["value"] == pytest.approx(np.mean([each for each in others if each]))
    assert outcome.status == 0 and "too little sound for ESTOI" in outcome.stdout


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--metrics pesq", "Choose from mel, stft"), ("--metrics mel --embedding clap", "uses an embedding")],
)
def test_a_wrong_choice_of_metrics_is_a_wrong_call(loudar, folders, flags, cause):
    outcome = loudar("evaluate", *folders, *flags.split())
    assert outcome.status == 2 and cause in outcome.stderr


def test_the_codec_alone_is_a_row_that_does_not_compete(run, folders, tmp_path):
    clean, noisy, _ = folders
    (tmp_path / "worse").mkdir()
    for path in noisy.iterdir():
        sf.write(tmp_path / "worse" / path.name, 2 * sf.read(path)[0] - sf.read(clean / path.name)[0], 16_000, "FLOAT")
    results = run(clean, noisy, tmp_path / "worse", "--codec-alone", "voice-latent", "--metrics", "mel")[1]
    distorted, _, ceiling = (system["summary"]["mel_db"]["value"] for system in results["systems"].values())
    assert 0.1 < ceiling < 0.5 * distorted
    rows = results["table"].splitlines()[2:5]
    assert ["**" in row for row in rows] == [True, False, False] and rows[2].startswith("| Codec alone |")
