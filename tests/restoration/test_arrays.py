import jax
import numpy as np
import pytest

from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.arrays import restore, restore_many
from loudar_jax.restoration.batching import Batcher
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.recording import survey
from loudar_jax.restoration.streaming import restore_recordings
from tests.tiny_priors import snr_db, tiny_prior, voice

RATE = 48_000


@pytest.mark.parametrize("rate", [8_000, 11_025, 44_100, 48_000, 192_000])
def test_a_known_change_comes_through_with_no_shift_and_no_seam(halving, rate):
    audio = voice(1.9, rate)
    restored = restore(audio, rate, halving)
    assert restored.shape == audio.shape
    assert np.abs(restored - audio / 2)[100:-100].max() < 0.01 * np.abs(audio).max()


def test_strength_blends_the_latents(halving):
    audio = voice(1.2)
    assert snr_db(audio * 0.5**0.25, restore(audio, RATE, halving, strength=0.25)) > 50
    np.testing.assert_array_equal(restore(audio, 44_100, halving, strength=0), audio)


def test_the_seed_decides_the_result(prior):
    audio = voice(1)
    first = restore(audio, RATE, prior)
    np.testing.assert_array_equal(restore(audio, RATE, prior), first)
    assert snr_db(first, restore(audio, RATE, prior, seed=1)) < 40
    assert snr_db(audio, first) < 20


@pytest.mark.parametrize("gain", [0.01, 1e-20, 1e4])
def test_the_level_plays_no_part(prior, gain):
    audio = voice(1)
    assert snr_db(restore(audio, RATE, prior), restore(audio * gain, RATE, prior) / gain) > 50


def test_dc_goes_and_changes_nothing_else(prior):
    audio = voice(1)
    plain, shifted = restore(audio, RATE, prior), restore(audio + 0.3, RATE, prior)
    assert abs(shifted.mean()) < 1e-3
    assert snr_db(np.diff(plain), np.diff(shifted)) > 50


def test_silence_gives_silence(prior):
    assert not restore(np.zeros((RATE, 2)), RATE, prior).any()
    restored = restore(np.concatenate([voice(0.3), np.zeros(2 * RATE), voice(0.3)]), RATE, prior)
    assert not restored[round(0.32 * RATE) : round(2.28 * RATE)].any()
    assert restored[-RATE // 5 :].all()


@pytest.mark.parametrize("samples", [1, 2, 100, 2_400])
@pytest.mark.parametrize("rate", [8_000, 48_000, 192_000])
def test_very_short_clips_work(prior, samples, rate):
    restored = restore(voice(1)[50 : 50 + samples], rate, prior)
    assert restored.shape == (samples,)
    assert np.isfinite(restored).all()


def test_padding_is_marked_as_unobserved(halving):
    recording = survey("clip", RATE, 7_680, lambda: [voice(0.16)[:, None]])
    restoration = next(restore_recordings([recording], Options(halving), lambda *_: None))
    list(restoration.blocks)
    assert restoration.record.fits[0].operator_params == len(halving.codec.encode(np.zeros(7_680))) == 11


def test_identical_and_silent_channels_give_the_mono_result(prior):
    audio = voice(1)
    mono = restore(audio, RATE, prior)
    restored = restore(np.stack([audio, 0 * audio, audio], axis=1), RATE, prior)
    np.testing.assert_array_equal(restored, np.stack([mono, 0 * mono, mono], axis=1))


def test_the_image_stays_put(mel_prior):
    audio = voice(1)
    left, right = restore(np.stack([audio, -0.3 * audio], axis=1), RATE, mel_prior).T
    assert snr_db(-0.3 * left, right) > 80


def test_two_performers_are_restored_apart(prior):
    left, right = voice(1), 0.3 * voice(1, seed=1)
    restored = restore(np.stack([left, right], axis=1), RATE, prior)
    assert snr_db(restore(right, RATE, prior), restored[:, 1]) > 50


@pytest.mark.parametrize(("dtype", "scale", "middle"), [("int16", 2**15, 0), ("int32", 2**31, 0), ("uint8", 500, 128)])
def test_integers_come_back_as_integers(halving, dtype, scale, middle):
    signed = np.rint(voice(0.4).astype(np.float64) * scale)
    restored = restore((signed + middle).astype(dtype), RATE, halving)
    assert restored.dtype == dtype
    assert np.abs(restored - (signed / 2 + middle)).max() < 0.51 + 1e-3 * scale


def test_integers_that_would_clip_are_turned_down(mel_prior):
    square = (32_767 * np.sign(voice(0.4))).astype(np.int16)
    floats = restore(square.astype(np.float32), RATE, mel_prior, strength=0.05)
    with pytest.warns(UserWarning, match="lowered by"):
        integers = restore(square, RATE, mel_prior, strength=0.05)
    assert snr_db(floats * 32_767 / np.abs(floats).max(), integers) > 80


@pytest.mark.parametrize(
    ("audio", "rate", "options", "mistake"),
    [
        (np.ones((2, 9_000)), RATE, {}, r"looks like \(channels, samples\)"),
        (np.ones((1, 2, 9)), RATE, {}, r"expected \(samples,\)"),
        (np.ones(0), RATE, {}, "some samples"),
        ("take.wav", RATE, {}, "floats or integers"),
        (np.array([0, np.inf]), RATE, {}, "NaN or infinite"),
        (np.ones(9), 48, {}, "48 Hz"),
        (np.ones(9), 44.1, {}, "whole number"),
        (np.ones(9), RATE, {"strength": float("nan")}, "strength"),
        (np.ones(9), RATE, {"seed": -1}, "seed"),
        (np.ones(9), RATE, {"batch_size": 0}, "batch_size"),
    ],
)
def test_a_mistake_is_named(mel_prior, audio, rate, options, mistake):
    with pytest.raises(UsageError, match=mistake):
        restore(audio, rate, mel_prior, **options)


def test_a_fit_that_diverges_is_an_error(mel_prior):
    broken = Prior(mel_prior.typed, jax.tree.map(lambda w: w * np.nan, mel_prior.weights), mel_prior.codec)
    with pytest.raises(LoudarError, match="diverged"):
        restore(voice(0.2), RATE, broken)


def test_clips_of_many_lengths_and_rates_compile_once(prior, caplog):
    restore(voice(0.1), RATE, prior)
    with jax.log_compiles():
        list(restore_many([(voice(0.05 + 0.3 * n), rate) for n, rate in enumerate([RATE, 44_100] * 3)], prior))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records


def test_clips_share_batches(halving, monkeypatch):
    batches, compute = [], Batcher._compute

    def counting(self, program, lock, shared, calls):
        batches.append(len(calls) if calls[0].function.__name__ == "_estimate" else 0)
        return compute(self, program, lock, shared, calls)

    monkeypatch.setattr(Batcher, "_compute", counting)
    clips = [voice(0.2, seed=seed) for seed in range(7)] + [np.zeros(99, np.float32)]
    clips[1] = np.stack([clips[1], clips[2]], axis=1)
    for clip, restored in zip(clips, restore_many([(c, RATE) for c in clips], halving, batch_size=3), strict=True):
        np.testing.assert_allclose(restored, clip / 2, atol=1e-3)
    assert sorted(filter(None, batches)) == [2, 3, 3]  # Two performers take a row each, and silence none.


def test_progress_rises_to_the_total(halving):
    shares = []
    restore(voice(1.5), RATE, halving, progress=lambda done, total: shares.append(done / total))
    assert len(shares) > 2
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize("kind", ["regressor", pytest.param("conditional", marks=pytest.mark.slow)])
def test_supervised_priors_restore_too(kind):
    prior = tiny_prior(kind=kind)
    audio = voice(prior.codec.samples_for(32) / RATE)
    audio -= audio.mean()
    z_y, key = prior.codec.encode(audio), jax.random.split(jax.random.fold_in(jax.random.key(0), 0))[0]
    by_hand = prior.codec.decode(jax.jit(prior.estimate)(key, z_y).z0, key, reference=audio)
    assert snr_db(audio, by_hand) < 30
    assert snr_db(by_hand, restore(audio, RATE, prior)) > 50
