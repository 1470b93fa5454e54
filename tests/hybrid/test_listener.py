import jax
import numpy as np
import pytest
from listener_training import effects
from listener_training.examples import labels_of
from safetensors.numpy import load_file

from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.effects.chains import apply_steps, draw_step
from loudar_jax.hybrid.cues import BLOCK, RATE
from loudar_jax.hybrid.listener import EFFECTS, SOUNDS, listen
from loudar_jax.hybrid.pairs import dry_music, scenes
from loudar_jax.hybrid.pairs.path import Material
from loudar_jax.priors.finding import BUNDLED

WEIGHTS = load_file(BUNDLED / "listener.safetensors")
jitted = jax.jit(listen)
TIME = np.arange(5 * RATE, dtype=np.float32) / RATE


def hear(audio):
    return jax.device_get(jitted(WEIGHTS, fit_length(np.float32(audio - audio.mean()), BLOCK)))


def found(audio):
    return {name for name, margin in zip(EFFECTS, hear(audio).effects, strict=True) if margin > 0}


def channels(path):
    audio, rate = read_audio(path)
    return resample(audio, rate, RATE).T


@pytest.fixture(scope="module")
def singing(shared):
    audio = channels(shared / "yardstick/voice/dry/nit_song070_00.flac")[0][: len(TIME)]
    return fit_length(audio / np.abs(audio).max(), len(TIME))


def step(family, **settings):
    return lambda x: apply_steps(x, RATE, [draw_step(family, x, np.random.default_rng(0), 0.7) | settings])


def added(maker, gain):
    return lambda x: x + gain * maker(np.random.default_rng(0), len(x), RATE)


def holed(x):
    for start in np.random.default_rng(0).integers(len(x), size=10):
        x = np.where(np.abs(np.arange(len(x)) - start) < 300, 0, x)
    return x


APPLIED = {
    "dropouts": holed,
    "clicks": added(scenes.clicks, 0.7),
    "hum": added(scenes.mains, 0.02),
    "tremolo": lambda x: x * (1 + 0.6 * np.sin(2 * np.pi * 4.3 * TIME)),
    "comb": lambda x: x + 0.7 * np.roll(x, 250),
    "delay": step("double", level_db=-3.0),
    "thumps": added(scenes.thumps, 2.0),
    "echo": step("echo", level_db=-8.0),
    "peaks": lambda x: x.clip(-0.2, 0.2),
    "reverb": step("room", level_db=-3.0, decay_s=1.5),
    "distortion": step("crush", bit_depth=3.0),
    "noise": step("noise", snr_db=18.0, hum=0.0),
    "tone": step("lowpass", cutoff_hz=3000.0, order=8),
}


def test_silence_holds_no_effect():
    heard = hear(np.zeros(BLOCK))
    assert (heard.effects < 0).all() and np.isfinite(heard.effects).all()
    assert np.exp(heard.sounds).sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("gain", [1e-12, 3e4])
def test_the_level_does_not_matter(gain):
    audio = sung_phrase()
    np.testing.assert_allclose(hear(gain * audio).effects, hear(audio).effects, atol=0.1)


@pytest.mark.parametrize("name", APPLIED)
def test_each_effect_is_heard(singing, name):
    assert {name, "any"} <= found(APPLIED[name](singing))


@pytest.mark.xfail(reason="training's hums all have overtones", strict=True)
def test_a_hum_without_overtones_is_heard(singing):
    assert "hum" in found(singing + 0.1 * singing.std() * np.sin(2 * np.pi * 50 * TIME))


@pytest.mark.parametrize("rate", [RATE, 16_000])
def test_dry_singing_is_a_dry_voice(singing, rate):
    audio = resample(resample(singing, RATE, rate), rate, RATE)
    assert SOUNDS[hear(audio).sounds.argmax()] == "voice"
    assert not found(audio)


MISHEARD = {"muted_strums": "it is heard to have dropouts", "two_voices": "one voice is heard to have a tremolo"}


@pytest.mark.parametrize(
    "name",
    ["beatbox", "drums", "finger_snaps", "guitar", "stutter", "whisper"]
    + [pytest.param(name, marks=pytest.mark.xfail(reason=why, strict=True)) for name, why in MISHEARD.items()],
)
def test_nothing_is_heard_in_dry_music(shared, name):
    assert not any(map(found, channels(shared / f"cases/dry_music/{name}.flac")))


@pytest.mark.slow
def test_a_batch_is_heard_as_its_rows_are():
    rows = [fit_length(x - x.mean(), BLOCK) for x in (sung_phrase(), sung_phrase().clip(-0.05, 0.05))]
    together = jax.jit(jax.vmap(listen, (None, 0)))(WEIGHTS, np.stack(rows))
    np.testing.assert_allclose(together.effects, [hear(row).effects for row in rows], atol=0.1)


@pytest.mark.parametrize("maker", dry_music.VOICES | dry_music.GUITARS, ids=lambda maker: maker.__name__)
def test_dry_music_is_made_from_any_excerpt(maker):
    rng, phrase = np.random.default_rng(0), sung_phrase(2) + 1e-3
    for dry in phrase, phrase[RATE : RATE + RATE // 4], np.zeros(RATE, np.float32):
        made = maker(dry, RATE, rng)
        assert made.shape == dry.shape and np.isfinite(made).all()
    assert not np.allclose(maker(phrase, RATE, rng), phrase)


@pytest.mark.parametrize(("threshold_db", "present", "weight"), [(-12, True, 1), (-1.5, False, 0), (6, False, 1)])
def test_an_effect_is_labelled_by_what_it_changed(threshold_db, present, weight):
    tone = np.sin(2 * np.pi * 200 * TIME) * np.where(np.abs(TIME - 2) < 0.02, 1, 0.6).astype(np.float32)
    path = effects.NotedPath(tone, RATE, np.random.default_rng(0), Material(), (), lambda: tone, 0.5)
    path.step({"effect": "clip", "threshold_db": threshold_db})
    assert [each[EFFECTS.index("peaks")] for each in labels_of(path.sizes)] == [present, weight]
