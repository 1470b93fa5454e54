import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile as sf

from loudar_jax.cli.degrade import _EFFECTS
from loudar_jax.effects.catalogue import NAMES
from loudar_jax.effects.chains import FAMILIES, apply_steps
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.evaluation.datasets import degrade as job
from tests.tiny_captures import write_capture

RATE = 16000


@pytest.fixture
def dry(tmp_path):
    folder = tmp_path / "dry"
    (folder / "alto").mkdir(parents=True)
    rng = np.random.default_rng(0)
    for name, channels in ("a.wav", 1), ("alto/b.flac", 2), ("c.take 2.wav", 1):
        sf.write(folder / name, rng.normal(0, 0.1, (RATE // 2, channels)), RATE)
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def read(path):
    return sf.read(path, dtype="float32", always_2d=True)[0]


def clips(folder):
    return json.loads((folder / "manifest.json").read_text())["clips"]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_help_names_every_effect():
    assert [name for name in NAMES if name not in _EFFECTS] == []


@pytest.mark.parametrize("effect", [*FAMILIES, "random", "gsm"])
def test_the_manifest_replays_every_output(loudar, dry, out, effect):
    if effect == "gsm":
        pytest.importorskip("pedalboard")
    assert loudar("degrade", dry, "-o", out, "--effect", effect).status == 0
    assert list(clips(out)) == ["a.wav", "alto/b.wav", "c.take 2.wav"]
    for name, clip in clips(out).items():
        expected = [apply_steps(channel.copy(), RATE, clip["steps"]) for channel in read(clip["input"]).T]
        np.testing.assert_array_equal(read(out / name).T, expected)


@pytest.mark.parametrize("effect", ["room", "capture", "diffvox"])
def test_the_manifest_replays_effects_from_files(loudar, dry, out, tmp_path, request, effect):
    presets = request.getfixturevalue("shared") / "diffvox/upstream" if effect == "diffvox" else tmp_path / "presets"
    for row in range(2):
        write_capture(tmp_path / f"presets/{row}.nam", seed=row)
        sf.write(tmp_path / f"presets/{row}.wav", np.random.default_rng(row).normal(0, 0.1, 500), 44100)
    assert loudar("degrade", dry, "-o", out, "--effect", effect, "--presets", presets).status == 0
    assert len(clips(out)) == 3
    for name, clip in clips(out).items():
        source, written = (sf.read(path, dtype="float32")[0] for path in (clip["input"], out / name))
        np.testing.assert_allclose(apply_steps(source, RATE, clip["steps"]), written, atol=1e-5, strict=True)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"effect": "flanger"}, "flanger: no such step. The steps are: eq, .* diffvox"),
        ({"threshold_db": 1}, "is not a step"),
        ("effect", "is not a step"),
        ({"effect": "clip"}, "clip: missing .* Its settings are: threshold_db"),
        ({"effect": "clip", "threshold_db": 1, "knee": 1}, "clip: .*knee"),
        ({"effect": "response", "file": "gone.wav"}, "gone.wav: not found"),
        ({"effect": "capture", "file": "gone.nam"}, "gone.nam: not found"),
        ({"effect": "diffvox", "presets": "gone", "preset": 0}, "gone: not found"),
    ],
)
def test_a_step_that_cannot_be_replayed_says_why(step, message):
    with pytest.raises(LoudarError, match=message):
        apply_steps(np.ones(10), RATE, [step])


def test_captures_are_dealt_out_driven_and_levelled(loudar, dry, tmp_path):
    amps = tmp_path / "amps"
    for row, name in enumerate(["a.nam", "b/c.NAM", "d.nam"]):
        write_capture(amps / name, seed=row)
    (amps / "._a.nam").write_bytes(b"what macOS leaves in an archive")
    call = "degrade", dry, "--effect", "capture", "--presets", amps, "-o"
    assert loudar(*call, tmp_path / "plain").status == 0
    assert sorted(clip["steps"][0]["preset"] for clip in clips(tmp_path / "plain").values()) == [0, 1, 2]
    assert loudar(*call, tmp_path / "hot", "--set", "gain_db=24").status == 0
    source, plain, hot = (read(folder / "a.wav") for folder in (dry, tmp_path / "plain", tmp_path / "hot"))
    assert np.sqrt(np.mean(np.square([plain, hot]), axis=(1, 2))) == pytest.approx(source.std(), rel=0.05)
    assert np.std(hot - plain) > 0.1 * source.std()

    (amps / "junk.nam").write_text("<html>")
    outcome = loudar(*call, tmp_path / "none")
    assert (outcome.status, outcome.stderr.count("\n"), (tmp_path / "none").exists()) == (1, 1, False)
    assert "junk.nam: is not a Neural Amp Modeler capture" in outcome.stderr


@pytest.mark.parametrize("overwrite", [False, True])
def test_runs_that_overlap_keep_each_other_s_records(dry, out, tmp_path, overwrite):
    sf.write(tmp_path / "z.wav", read(dry / "a.wav"), RATE)

    def other_run(done, total):
        if done == 1:  # a.wav is written by now, and the last clip is not
            both = [dry / "a.wav", dry / "c.take 2.wav", tmp_path / "z.wav"]
            job.degrade_files(both, out, "crush", overwrite=overwrite)

    job.degrade_files(dry, out, "clip", overwrite=overwrite, progress=other_run)
    a, c = ("crush", "clip") if overwrite else ("clip", "crush")
    effects = {name: clip["effect"] for name, clip in clips(out).items()}
    assert effects == {"a.wav": a, "alto/b.wav": "clip", "c.take 2.wav": c, "z.wav": "crush"}
    for name, clip in clips(out).items():
        np.testing.assert_array_equal(read(out / name), apply_steps(read(clip["input"]), RATE, clip["steps"]))


def test_processes_at_the_same_time_lose_no_record(tmp_path, out):
    for index in range(60):
        sf.write(tmp_path / f"{index}.wav", np.full(100, 0.5), RATE)
    program = (
        "import sys; from loudar_jax.evaluation.datasets.degrade import degrade_files; print(flush=True); input()\n"
        "for path in sys.argv[2:]: assert degrade_files(path, sys.argv[1], 'clip').written"
    )
    paths = sorted(tmp_path.glob("*.wav"))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    runs = [subprocess.Popen([sys.executable, "-c", program, out, *paths[i::2]], bufsize=0, **pipes) for i in (0, 1)]
    for run in runs:
        run.stdout.readline()
    for run in runs:
        run.stdin.write(b"\n")
    assert [(run.communicate(), run.returncode)[1] for run in runs] == [0, 0]
    assert set(clips(out)) == {path.name for path in paths}


def test_a_failed_overwrite_keeps_the_old_record(dry, out):
    job.degrade_files(dry, out, "clip")
    (dry / "a.wav").write_text("no longer audio")
    assert len(job.degrade_files(dry, out, "crush", overwrite=True).failures) == 1
    assert [clip["effect"] for clip in clips(out).values()] == ["clip", "crush", "crush"]


def test_python_takes_text_for_paths(dry, out):
    summary = job.degrade_files(str(dry), str(out), "clip", overrides={"threshold_db": -20}, seed=np.int64(1))
    assert (summary.manifest, summary.failures) == (out / "manifest.json", [])
    assert [np.abs(read(path)).max() for path in summary.written] == pytest.approx([0.1] * 3)
    with pytest.raises(UsageError, match="is empty"):
        job.degrade_files([], out, "clip")


def test_draws_depend_on_the_seed_and_the_name_alone(loudar, dry, tmp_path):
    for name, source, seed in ("all", dry, 1), ("one", dry / "c.take 2.wav", 1), ("other", dry, 2):
        loudar("degrade", source, "-o", tmp_path / name, "--effect", "room", "--seed", seed)
    steps = lambda folder, name: clips(tmp_path / folder)[name]["steps"]  # noqa: E731
    assert steps("all", "c.take 2.wav") == steps("one", "c.take 2.wav") != steps("other", "c.take 2.wav")
    assert steps("all", "c.take 2.wav") != steps("all", "a.wav")


def test_set_fixes_a_setting(loudar, dry, out):
    loudar("degrade", dry, "-o", out, "--effect", "clip", "--set", "threshold_db=-20")
    assert np.abs(read(out / "alto/b.wav")).max() == pytest.approx(0.1)


def test_set_leaves_families_out(loudar, dry, out):
    loudar("degrade", dry, "-o", out, "--effect", "random", "--set", "exclude=" + ",".join(set(FAMILIES) - {"echo"}))
    assert {step["effect"] for clip in clips(out).values() for step in clip["steps"]} == {"echo", "gain"}


def test_a_second_run_finishes_the_first_and_replaces_nothing_unasked(loudar, dry, out):
    call = "degrade", dry, "-o", out, "--effect", "echo"
    loudar(*call)
    records = clips(out)
    (out / "a.wav").unlink()
    (out / "manifest.json").unlink()
    outcome = loudar(*call)
    assert (outcome.status, clips(out)) == (0, records)
    assert "1 written, 2 already there" in outcome.stderr

    before = contents(out)
    outcome = loudar(*call, "--seed", 1)
    assert (outcome.status, outcome.stderr.count("--overwrite"), contents(out)) == (1, 3, before)
    assert loudar(*call, "--seed", 1, "--overwrite").status == 0
    assert {clip["seed"] for clip in clips(out).values()} == {1}


def test_inputs_and_foreign_manifests_are_never_replaced(loudar, dry, out):
    before = contents(dry)
    for source, target in (dry, dry), (dry / "a.wav", dry), (dry / "a.wav", dry / "a.wav"):
        assert loudar("degrade", source, "-o", target, "--effect", "clip", "--overwrite").status == 2
    assert contents(dry) == before
    out.mkdir()
    (out / "manifest.json").write_text("[1]")
    assert loudar("degrade", dry, "-o", out, "--effect", "clip", "--overwrite").status == 1
    assert list(contents(out).values()) == [b"[1]"]


def test_an_output_inside_the_input_is_not_degraded_again(loudar, dry):
    for _ in range(2):
        assert loudar("degrade", dry, "-o", dry / "wet", "--effect", "clip").status == 0
    assert len(clips(dry / "wet")) == 3


def test_two_inputs_may_not_share_an_output(loudar, dry, out):
    sf.write(dry / "A.flac", np.zeros(10), RATE)
    outcome = loudar("degrade", dry, "-o", out, "--effect", "clip")
    assert (outcome.status, "both would become" in outcome.stderr, out.exists()) == (2, True, False)


def test_bad_and_overlong_clips_do_not_stop_the_rest(loudar, dry, out, monkeypatch):
    (dry / "broken.wav").write_text("not audio")
    monkeypatch.setattr(job, "MAX_SAMPLES", RATE // 2)
    outcome = loudar("degrade", dry, "-o", out, "--effect", "crush")
    assert (outcome.status, list(clips(out))) == (1, ["a.wav", "c.take 2.wav"])
    assert "broken.wav" in outcome.stderr
    assert "b.flac: is over" in outcome.stderr


def test_one_file_is_turned_down_where_its_format_would_clip(loudar, dry, tmp_path):
    target = tmp_path / "loud.flac"
    outcome = loudar("degrade", dry / "a.wav", "-o", target, "--effect", "double", "--set", "level_db=30")
    assert "turned down" in outcome.stderr
    steps = json.loads((tmp_path / "loud.flac.manifest.json").read_text())["clips"]["loud.flac"]["steps"]
    np.testing.assert_allclose(read(target)[:, 0], apply_steps(read(dry / "a.wav")[:, 0], RATE, steps), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("flanger", "no such effect"),
        ("diffvox", "needs --presets"),
        ("clip --presets x", "has no presets"),
        ("capture", "needs --presets"),
        ("capture --presets x --set gain_db=90", "from -40 to 40"),
        ("room --preset 1", "Give that folder"),
        ("gsm --set strength=1", "has no settings"),
        ("echo --set delay=100", "Did you mean delay_ms"),
        ("echo --set feedback=1.5", "from 0 to 0.99"),
        ("echo --set strength=loud", "from 0 to 1"),
        ("lowpass --set order=3", "one of 2, 4"),
        ("saturate --set curve=fuzz", "one of soft"),
        ("eq --set bands=3", "JSON list"),
        ('eq --set bands=[{"type":"peak","freq_hz":0}]', "freq_hz: expected"),
        ("multiband --set thresholds_db=1,2", "three numbers"),
        ("random --set exclude=reverb", "no such effect family"),
        ("random --set instrument=tuba", "voice or guitar"),
    ],
)
def test_a_wrong_call_is_one_line_and_writes_nothing(loudar, dry, out, arguments, message):
    outcome = loudar("degrade", dry, "-o", out, "--effect", *arguments.split())
    assert (outcome.status, outcome.stderr.count("\n"), out.exists()) == (2, 1, False)
    assert message in outcome.stderr


def test_only_gsm_needs_pedalboard(loudar, dry, out, monkeypatch):
    monkeypatch.setitem(sys.modules, "pedalboard", None)
    assert "pip install pedalboard" in loudar("degrade", dry, "-o", out, "--effect", "gsm").stderr
    assert loudar("degrade", dry, "-o", out, "--effect", "crush").status == 0


def test_measured_rooms_are_dealt_out_and_aligned_on_the_direct_sound(loudar, dry, out, tmp_path):
    (tmp_path / "rooms").mkdir()
    for row, rate in enumerate([RATE, 48000, 8 * RATE]):
        response = np.zeros(rate // 5)
        response[[row * rate // 100, (row + 5) * rate // 100]] = 0.5, 0.8
        sf.write(tmp_path / f"rooms/{row}.wav", response, rate)
    assert loudar("degrade", dry, "-o", out, "--effect", "room", "--presets", tmp_path / "rooms").status == 0
    assert sorted(clip["steps"][0]["preset"] for clip in clips(out).values()) == [0, 1, 2]
    for name, clip in clips(out).items():
        source, wet = read(clip["input"]), read(out / name)
        expected = 0.5 * source + 0.8 * np.pad(source, [(800, 0), (0, 0)])[: len(source)]
        assert np.corrcoef(expected.ravel(), wet.ravel())[0, 1] > 0.95
        assert wet.std() == pytest.approx(source.std(), rel=0.1)


def test_diffvox_renders_the_golden_output(loudar, shared, out):
    call = "degrade", shared / "diffvox/golden_input.wav", "-o", out, "--effect", "diffvox"
    call += "--presets", shared / "diffvox/upstream", "--keep-level", "--preset"
    assert "rows 0 to 364" in loudar(*call, 365).stderr
    assert loudar(*call, 119).status == 0
    expected = read(shared / "diffvox/golden_output_119.wav")
    assert np.std(read(out / "golden_input.wav") - expected) < 1e-3 * np.std(expected)


def test_diffvox_levels_its_input(loudar, shared, dry, tmp_path):
    sf.write(tmp_path / "a.wav", read(dry / "a.wav") / 30, RATE, "FLOAT")
    for name, source in ("loud", dry / "a.wav"), ("quiet", tmp_path / "a.wav"):
        loudar(
            "degrade", source, "-o", tmp_path / name, "--effect", "diffvox", "--presets", shared / "diffvox/upstream"
        )
    np.testing.assert_allclose(read(tmp_path / "quiet/a.wav"), read(tmp_path / "loud/a.wav"), atol=1e-3)
