import json

import jax
import numpy as np
import pytest
import soundfile as sf

import loudar_jax as lj
from loudar_jax.audio.samples import resample
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.evaluation.baselines.known_operator import restore_known
from loudar_jax.evaluation.baselines.true_effects import true_effect
from tests.tiny_priors import snr_db, tiny_prior

PHRASE = sung_phrase(0.6, 44_100)


def degrade(folder, effect, presets=None, clips=(PHRASE,), rate=44_100, **overrides):
    (folder / "dry").mkdir(exist_ok=True)
    for index, clip in enumerate(clips):
        sf.write(folder / f"dry/{index}.wav", clip, rate, "FLOAT")
    return lj.degrade_files(folder / "dry", folder / effect, effect, presets, overrides=overrides).manifest


@pytest.mark.parametrize("effect", ["clip", "room", "response", "lowpass", "eq", "echo"])
@pytest.mark.parametrize("rate", [44_100, 48_000])
def test_the_effect_is_the_one_that_degrade_applied(tmp_path, effect, rate):
    response = np.random.default_rng(0).normal(size=4000) * np.exp(-np.arange(4000) / 500) * 0.05
    sf.write(tmp_path / "ir.wav", np.r_[response[:300] / 9, 1, response], 44_100, "FLOAT")
    manifest = degrade(tmp_path, *(["room", tmp_path / "ir.wav"] if effect == "response" else [effect]))
    dry, wet = (3 * resample(audio, 44_100, rate) for audio in (PHRASE, sf.read(manifest.parent / "0.wav")[0]))
    steps = json.loads(manifest.read_text())["clips"]["0.wav"]["steps"]
    replayed = true_effect(steps, 44_100, rate, len(dry), scale=3)(dry)
    assert snr_db(wet, replayed) > max(
        snr_db(wet, dry) + 15, 80 if rate == 44_100 else 25
    )  # resampling and clipping do not commute


def test_each_clip_that_cannot_be_restored_is_named_and_nothing_is_replaced(tmp_path):
    manifest, out = degrade(tmp_path, "crush", clips=[PHRASE] * 3), tmp_path / "out"
    sf.write(tmp_path / "crush/stray.wav", PHRASE, 44_100)
    document = json.loads(manifest.read_text())
    del document["clips"]["2.wav"]["steps"]
    manifest.write_text(json.dumps(document))
    out.mkdir()
    (out / "1.wav").write_text("mine")
    failures = restore_known([manifest.parent, tmp_path / "lost.wav"], out, manifest, tiny_prior())
    causes = "0.wav: crush has no", "1.wav: exists", "2.wav: its record", "stray.wav: is not in", "lost.wav: no such"
    assert [cause in str(failure) for cause, failure in zip(causes, failures, strict=True)] == [True] * 5
    assert [path.read_text() for path in out.iterdir()] == ["mine"]
    with pytest.raises(lj.UsageError, match="never replaced"):
        restore_known([manifest.parent], manifest.parent, manifest, tiny_prior(), overwrite=True)
    with pytest.raises(lj.UsageError, match="would do nothing"):
        restore_known([manifest.parent], out, manifest, tiny_prior(), settings={"operator.name": "low_rank"})
    with pytest.raises(lj.LoudarError, match="not a manifest"):
        restore_known([manifest.parent], out, out / "1.wav", tiny_prior())


@pytest.mark.slow
def test_clips_of_one_effect_share_a_program_and_keep_their_shape(tmp_path, caplog):
    clips = [PHRASE, np.stack([0.3 * PHRASE, 0 * PHRASE], axis=1)[:-300]]
    manifest = degrade(tmp_path, "clip", clips=clips)
    with jax.log_compiles():
        assert not restore_known([manifest.parent], tmp_path / "out", manifest, tiny_prior())
    assert caplog.text.count("Compiling jit(program)") == 1
    outputs = [sf.read(tmp_path / f"out/{index}.wav")[0] for index in range(2)]
    assert [output.shape for output in outputs] == [clip.shape for clip in clips]
    assert outputs[1][:, 0].any() and not outputs[1][:, 1].any()


@pytest.mark.slow
@pytest.mark.parametrize(("effect", "settings"), [("clip", {"threshold_db": -26}), ("room", {"level_db": 0})])
def test_the_true_effect_restores_a_singer(shared, tmp_path, effect, settings):
    dry, rate = sf.read(shared / "yardstick/voice/dry/vocadito_1_00.flac", frames=144_000, dtype="float32")
    manifest, prior = degrade(tmp_path, effect, None, [dry], rate, **settings), lj.load_prior("voice-latent")
    seeds = range(3)  # one moves the result by up to 0.8 dB
    assert not any(restore_known([manifest.parent], tmp_path / str(seed), manifest, prior, seed) for seed in seeds)
    wet, *known = (sf.read(tmp_path / str(folder) / "0.wav", dtype="float32")[0] for folder in (effect, *seeds))
    after = np.mean([lj.mel_distance(dry, x, rate) for x in known])
    assert after < {"clip": 0.95, "room": 0.9}[effect] * lj.mel_distance(dry, wet, rate)
    if effect == "room":  # on clipping it has no sure lead over the blind sampler: see docs/paper-system.md
        assert after < 0.9 * lj.mel_distance(dry, lj.restore(wet, rate, prior), rate)


@pytest.mark.slow
def test_the_command_restores_a_set_and_refuses_what_would_do_nothing(loudar, tmp_path):
    manifest = degrade(tmp_path, "clip")
    lj.save_prior(tiny_prior(), tmp_path / "prior")
    call = "restore", manifest.parent, "-o", tmp_path / "out", "--known", manifest
    assert (loudar(*call).status, loudar(*call, "--fast").stderr.split(":")[-2].strip()) == (2, "--fast")
    assert loudar(*call, "--prior", tmp_path / "prior", "--steps", 2, "--set", "sampler.readout_steps=1").status == 0
    assert len(sf.read(tmp_path / "out/0.wav")[0]) == len(PHRASE)
    assert loudar(*call, "--prior", tmp_path / "prior").status == 1  # It replaces nothing.
