import numpy as np
import pytest
import soundfile as sf

import loudar_jax as lj
from loudar_jax.audio.synth import sung_phrase
from tests.tiny_priors import voice

RATE = 16_000


def change_db(audio, prior="voice"):
    """For each half second."""
    halves = [x[: len(x) // 8000 * 8000].reshape(-1, 8000).var(axis=1) for x in (audio, lj.restore(audio, RATE, prior))]
    return 10 * np.log10(halves[1] / halves[0])


def test_a_pause_gets_the_change_that_the_rest_gets(halving):
    audio = voice(3.0, RATE) * np.interp(np.arange(3 * RATE) / RATE, [1.1, 1.2, 1.8, 1.9], [1e-3, 1, 1, 1e-3])
    np.testing.assert_allclose(change_db(audio, halving), -6.02, atol=0.3)


@pytest.mark.parametrize("noise_db", [-35, -60])
def test_an_opening_pause_is_neither_louder_nor_stepped(noise_db):
    phrase = sung_phrase(2.0, RATE)
    noise = np.random.default_rng(0).normal(size=12 * RATE) * phrase.std() * 10 ** (noise_db / 20)
    pause = change_db(np.r_[np.zeros(10 * RATE), phrase] + noise)[:15]
    assert pause.max() < 0.05
    assert np.abs(np.diff(pause)).max() < 2.5


@pytest.mark.slow
def test_a_real_pause(shared):
    pause = change_db(sf.read(shared / "cases" / "pause.flac")[0])[5:27]
    assert pause.max() < 0.05
    assert np.abs(np.diff(pause)).max() < 1.5
