"""A chain of inverses over a take: a user's own stage, windows, channels and rates."""

import jax.numpy as jnp
import numpy as np
import pytest

import loudar_jax as lj
from tests.tiny_priors import snr_db, voice

RATE = 48_000


def stage(evidence, **fields):
    """It halves the audio."""
    return lj.Inverse(
        lambda key, audio, rate: 1.0,
        lambda gain, audio, rate: (gain * audio, 0.0),
        fit=lambda audio, estimate, rate: (jnp.float32(0.5), jnp.float32(evidence)),
        **fields,
    )


lj.register("inverse", "halve", stage(1, guided=False, blockwise=True, channels=1, kind="dynamics"))
lj.register("inverse", "halve_guided", stage(1, describe=lambda gain, rate: {"gain": gain}))
lj.register("inverse", "doubted", stage(-1, guided=False))


def with_inverses(prior, *names):
    return type(prior)(prior.with_settings({"repair.inverses": names}).typed, prior.weights, prior.codec)


@pytest.mark.parametrize(("rate", "seconds"), [(48_000, 1.3), (8_000, 60), (44_100, 1.3)])
def test_stages_that_stay_are_undone_before_the_prior_with_no_seam(halving, rate, seconds):
    audio = voice(seconds, rate)
    restored = lj.restore(audio, rate, with_inverses(halving, "halve", "doubted", "halve_guided"))
    assert np.abs(restored - audio / 8)[200:-200].max() < 0.003 * np.abs(audio).max()


def test_equal_channels_stay_equal_and_silence_stays_silent(halving):
    mono = np.r_[voice(0.7), np.zeros(RATE // 2, np.float32), voice(0.5)]
    restored = lj.restore(np.stack([mono, 0 * mono, mono], axis=1), RATE, with_inverses(halving, "halve"))
    np.testing.assert_array_equal(restored[:, 0], restored[:, 2])
    assert not restored[:, 1].any()
    assert not restored[round(0.72 * RATE) : round(1.18 * RATE)].any()
    assert snr_db(mono / 4, restored[:, 0]) > 30


def test_a_stage_of_a_kept_kind_is_left_out_and_the_others_are_reported(halving):
    prior, audio = with_inverses(halving, "halve", "doubted", "halve_guided"), voice(1.3)
    with pytest.warns(UserWarning, match="only the waveform stages ran"):
        assert snr_db(audio / 2, lj.restore(audio, RATE, prior, keep="dynamics")) > 40
    assert lj.inspect(audio, RATE, prior) == [
        {"kind": "dynamics", "name": "halve", "level_db": 0},
        {"kind": "other", "name": "halve_guided", "level_db": 0, "gain": 0.5},
        {"kind": "other", "name": "other", "level_db": 0},  # what the prior took off
    ]


def test_a_broken_stage_is_named(halving):
    lj.register("inverse", "broken", lj.Inverse(lambda key, audio, rate: {}, lambda params, audio, rate: audio[:9]))
    with pytest.raises(lj.UsageError, match="broken failed"):
        lj.restore(voice(1.3), RATE, with_inverses(halving, "broken"))
