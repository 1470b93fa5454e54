"""`inspect`, and the figures that it gives."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from scipy import signal

import loudar_jax as lj
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.audio.writing import write_audio
from loudar_jax.effects.filters import biquad, run_sections
from loudar_jax.hybrid.waveform.segments import Segment
from loudar_jax.restoration.batching import Batcher
from loudar_jax.restoration.findings import Finding, in_words, merged
from loudar_jax.restoration.measuring import findings_of, measure
from tests.tiny_priors import voice

RATE = 48_000
DRY = sung_phrase(6.0)
TIME = np.arange(len(DRY)) / RATE
NOISE = np.random.default_rng(0).standard_normal(len(DRY))


def in_a_room(decay, level_db):
    tail = signal.fftconvolve(DRY, NOISE * 10 ** (-3 * TIME / decay) * (TIME > 0.02))[: len(DRY)]
    return DRY + tail * DRY.std() / tail.std() * 10 ** (level_db / 20)


def measured(wet, rate=RATE):
    (sums,) = Batcher().run([measure(np.float32(wet)[None], DRY[None], RATE)])
    found = findings_of(sums, Segment(0, 0, len(DRY), 0, 0), False, rate) if sums else []
    return {each["kind"]: each for each in merged(found, len(DRY))}


@pytest.mark.parametrize(("decay", "level_db"), [(0.5, -6), (1.4, -12), (3.0, -6)])
def test_a_reverb_is_read_from_the_change(decay, level_db):
    (found,) = measured(in_a_room(decay, level_db)).values()
    assert found["decay_s"] == pytest.approx(decay, rel=0.2)
    assert found["level_db"] == pytest.approx(level_db, abs=4)


def test_other_changes_are_not_called_reverb():
    assert measured(DRY) == {}
    assert "reverb" not in measured(np.clip(DRY, -0.1, 0.1))
    assert "reverb" not in measured(DRY + 0.01 * np.sin(2 * np.pi * 450 * TIME))
    assert measured(DRY + 0.05 * DRY.std() * NOISE)["noise"]["level_db"] == pytest.approx(-26, abs=3)
    (tone,) = measured(run_sections(DRY, [biquad(RATE, "peak", 2000, 0.7, 9)])).values()
    assert (tone["hertz"], tone["change_db"]) == (2000, pytest.approx(-6, abs=2))


def test_no_change_is_reported_above_the_recordings_own_band():
    dull = run_sections(DRY, [biquad(RATE, "high_shelf", 3000, 0.7, -20)])
    assert measured(dull)["tone"]["hertz"] >= 4000
    assert measured(dull, 8_000).get("tone", {"hertz": 0})["hertz"] < 4000


def test_no_figure_reads_as_nothing():
    take = Segment(0, 0, 100, 0, 0)
    findings = [
        Finding("saturation", "distortion", take, -6, {"clipped_share": 1e-5}),
        Finding("noise", "noise", take, -0.2, {}),
    ]
    assert in_words(merged(findings, 100)) == "saturation (-6 dB); noise (0 dB)"


def test_a_change_that_no_model_explains_is_still_named(halving):
    assert lj.inspect(voice(1.0), RATE, halving) == [{"kind": "other", "name": "other", "level_db": 0}]


def test_a_kind_that_was_asked_for_and_not_removed_is_named(halving):
    with pytest.warns(UserWarning) as told:
        lj.restore(voice(1.0), RATE, halving, only="hum,echo")
    assert "removed no echo or hum" in str(told[-1].message)


def test_windows_and_channels_are_merged():
    first, second = Segment(0, 0, 60, 0, 10), Segment(1, 40, 100, 50, 0)
    findings = [Finding("clicks", "clicks", window, -20, {"count": 3}) for window in (first, first, second)]
    findings.append(Finding("clipping", "distortion", second, -10, {"clipped_share": 0.1}))
    assert in_words(merged(findings, 100)) == "clipping (-10 dB, 5.00% of samples); clicks (-20 dB, 6 mended)"


def test_the_command_gives_a_line_for_each_input_in_order(loudar, prior_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("loudar_jax.cli.start_up.prepare_process", lambda: None)
    write_audio("z.wav", voice(0.4) + 0.1, RATE), write_audio("in/a.wav", voice(0.4), RATE)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("z.wav").read_bytes())))
    outcome = loudar("inspect", "z.wav", "missing.wav", "in", "-", "z.wav", "--json", "--prior", prior_folder)
    lines = [json.loads(line) for line in outcome.stdout.splitlines()]
    assert [line["file"] for line in lines] == ["z.wav", "missing.wav", "in/a.wav", "-", "z.wav"]
    assert ["offset" in str(line["found"]) for line in lines] == [1, 0, 0, 1, 1]
    assert (outcome.status, "no such file" in lines[1]["error"]) == (1, True)
    assert loudar("inspect", "z.wav", "--prior", prior_folder).stdout.startswith("z.wav: found offset (")
    assert sorted(path.name for path in tmp_path.rglob("*.*")) == ["a.wav", "z.wav"]


@pytest.mark.slow
def test_known_settings_are_read_from_a_real_take(shared):
    dry = sf.read(shared / "yardstick/voice/dry/vocadito_1_00.flac")[0]
    tail = signal.fftconvolve(dry, NOISE * 10 ** (-3 * TIME / 2.2) * (TIME > 0.02))[: len(dry)]
    mains = sum(np.sin(2 * np.pi * 50 * k * TIME) / k for k in (1, 2, 3))
    expected = [
        (dry, []),
        (dry + 0.5 * tail * dry.std() / tail.std(), [("reverb", "decay_s", pytest.approx(2.2, rel=0.25))]),
        (dry + 0.4 * np.pad(dry, (12_345, 0))[: len(dry)], [("echo", "delay_ms", pytest.approx(257.2, abs=0.1))]),
        (dry + 0.1 * dry.std() * mains, [("hum", "hertz", pytest.approx(50, abs=0.2))]),
    ]
    for wet, effects in expected:
        found = lj.inspect(wet, RATE)
        assert [entry["kind"] for entry in found] == [kind for kind, _, _ in effects]
        assert [entry[name] for entry, (_, name, _) in zip(found, effects, strict=True)] == [x for _, _, x in effects]
