import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from benchmarks.excerpts import RATE, Stretch, cut, draw_excerpts, read_pieces
from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.audio.synth import sung_phrase
from loudar_jax.evaluation.baselines.codec_alone import codec_alone
from loudar_jax.evaluation.metrics import mel_distance, si_sdr
from loudar_jax.priors.folder import write_folder
from tests.tiny_priors import tiny_prior, voice

SCRIPTS = Path(__file__).parents[2] / "scripts"


def write(path, audio, rate=RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    sf.write(path, audio, rate, "FLOAT")


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(SCRIPTS / "paper_benchmarks.py"))


@given(st.lists(st.integers(0, 20), max_size=6), st.integers(1, 15))
def test_runs_cover_the_files_in_order(lengths, length):
    def samples(pieces):
        return [(path, start + offset) for path, start, count in pieces for offset in range(count)]

    files = [Stretch(Path(str(index)), 0, count) for index, count in enumerate(lengths)]
    whole = samples(files)
    expected = [whole[start : start + length] for start in range(0, len(whole) - length + 1, length)]
    assert [samples(run) for run in cut(files, length)] == expected


def test_excerpts_are_balanced_joined_and_not_silent(tmp_path):
    write(tmp_path / "long/song.wav", np.concatenate([voice(3, 8000), np.zeros(16_000)]), 8000)
    write(tmp_path / "long/speech.wav", voice(5, 8000), 8000)
    write(tmp_path / "phrases/p10.wav", np.full(RATE // 2, 0.5))
    write(tmp_path / "phrases/p2.wav", np.full(RATE // 2, 0.25))
    write(tmp_path / "short.wav", voice(0.5))
    notices = []
    excerpts = list(draw_excerpts(tmp_path, 1, exclude=["*speech*"], notify=notices.append))
    assert sorted(excerpt.performer for excerpt in excerpts[:2]) == ["long", "phrases"]
    assert sorted(e.pieces[0].start for e in excerpts if e.performer == "long") == [0, RATE, 2 * RATE]
    (joined,) = (read_pieces(excerpt.pieces) for excerpt in excerpts if excerpt.performer == "phrases")
    np.testing.assert_array_equal(joined, np.repeat([0.25, 0.5], RATE // 2))
    assert len(notices) == 1 and "short" in notices[0]


def test_for_mel_the_codec_alone_is_the_ideal_mask():
    prior, clean = tiny_prior(), sung_phrase(1, RATE, 0)
    noisy = 3 * clean + 0.03 * np.random.default_rng(0).standard_normal(len(clean))
    np.testing.assert_allclose(codec_alone(prior, clean, 3 * clean, RATE), clean, atol=1e-4)
    masked = codec_alone(prior, clean, np.stack([noisy, noisy], axis=1), RATE)
    assert mel_distance(clean, masked) < 0.3 * mel_distance(clean, noisy)
    assert si_sdr(clean, masked) > si_sdr(clean, noisy)


@pytest.mark.slow
def test_for_m2l_the_codec_alone_ignores_the_distorted_clip():
    prior, clean = tiny_prior("m2l"), voice(0.3, 44_100)
    decoded = codec_alone(prior, clean, clean, 44_100)
    assert decoded.shape == clean.shape and decoded.std() > 0
    np.testing.assert_array_equal(decoded, codec_alone(prior, clean, clean[::-1], 44_100))


def test_amplifier_takes_are_cut_where_the_di_is(script, tmp_path, capsys):
    for index in range(3):
        for folder, gain in {"di": 1, "plexi": 2, "mesa": 3}.items():
            write(tmp_path / folder / f"{index}.wav", gain * voice(2.5, seed=index))
    (tmp_path / "mesa/2.wav").unlink()
    call = f"-o {tmp_path}/out --guitar {tmp_path}/di --amps {tmp_path}/plexi {tmp_path}/mesa --seconds 1 --prepare"
    assert script["main"](call.split()) == 0
    assert "2.wav: unpaired" in capsys.readouterr().err
    for amp, gain in {"plexi": 2, "mesa": 3}.items():
        clips = list((tmp_path / "out/guitar/clean" / amp).iterdir())
        assert len(clips) == 2
        for clip in clips:
            amplified = sf.read(tmp_path / "out/guitar/distorted" / amp / clip.name)[0]
            np.testing.assert_allclose(amplified, gain * sf.read(clip)[0], atol=1e-6)
    assert script["main"]([*call.split(), "--seed", "1"]) == 2
    assert "was made with seed 0" in capsys.readouterr().err


@pytest.mark.slow
def test_the_script_makes_tables_and_resumes(script, tmp_path):
    pytest.importorskip("nara_wpe")
    pytest.importorskip("pedalboard")
    prior, out = tiny_prior(kind="regressor"), tmp_path / "out"
    write_folder(tmp_path / "prior", prior.typed, prior.weights, "Untrained.")
    write(tmp_path / "data/singer/song.wav", voice(3))
    call = f"-o {out} --hard {tmp_path}/data --seconds 1 --wpe --voice-prior Regressor={tmp_path}/prior".split()
    assert script["main"]([*call, "--prepare"]) == 0
    shutil.copytree(out / "hard/clean", tmp_path / "oracle/hard")
    call += ["--system", f"Oracle={tmp_path}/oracle"]
    assert script["main"](call) == 0
    tables = (out / "tables.md").read_text()
    rows = [line.split(" | ")[0][2:] for line in tables.splitlines() if line.startswith("|")][2:]
    assert rows == ["Distorted", "Codec alone (mel)", "WPE", "Oracle", "Regressor"]
    assert "| Oracle | **0.00** [0.00, 0.00] |" in tables
    assert json.loads((out / "hard/results/gsm/results.json").read_text())["clip_count"] == 1

    written = {path: path.stat().st_mtime_ns for path in out.rglob("*.wav")}
    lost = [next(folder.rglob("*.wav")) for folder in (out / "hard/outputs").iterdir()]
    for path in lost:
        path.unlink()
    assert script["main"](call) == 0
    assert {path for path, time in written.items() if path.stat().st_mtime_ns != time} == set(lost)
    assert (out / "tables.md").read_text() == tables


@pytest.mark.slow
def test_the_premise_holds_for_clipping_in_a_codec_that_is_the_waveform(tmp_path, monkeypatch):
    """There clipping is one memoryless map for every performer, and a room is not a short one."""
    monkeypatch.syspath_prepend(SCRIPTS / "benchmarks")
    script = runpy.run_path(str(SCRIPTS / "benchmarks/latents.py"))
    for seed, name in enumerate(["take.wav", "others/a.wav", "others/b.wav"]):
        write(tmp_path / name, voice(1, seed=seed))
    plugin = Path(__file__).parents[1] / "priors/own_parts.py"
    call = f"{tmp_path}/take.wav --others {tmp_path}/others --codec blocks --plugin {plugin} --frames 512 --updates 300"
    explained, removed = script["run"](script["parse"]([*call.split(), "--segments", "4"])).values()
    others, own = explained.values()
    assert others["Clip"] > 50 > others["Room"] and own["Room"] > others["Room"]
    assert list(removed["The true latent"].values()) == pytest.approx([100] * len(own), abs=0.1)
