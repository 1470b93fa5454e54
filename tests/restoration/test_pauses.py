import itertools

import numpy as np
import pytest
import soundfile as sf
from hypothesis import given
from hypothesis import strategies as st

import loudar_jax as lj
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.restoration.take.pauses import plan_around_pauses
from loudar_jax.restoration.take.recording import survey
from loudar_jax.restoration.take.segments import Layout
from tests.tiny_priors import voice

RATE = 16_000


def change_db(audio, prior="voice"):
    """For each half second."""
    halves = [x[: len(x) // 8000 * 8000].reshape(-1, 8000).var(axis=1) for x in (audio, lj.restore(audio, RATE, prior))]
    return 10 * np.log10(halves[1] / halves[0])


@given(st.lists(st.booleans(), min_size=1, max_size=12), st.integers(0, 20), st.integers(0, 30))
def test_segments_cover_the_take_and_a_pause_has_context_to_spare(loud, context, spare):
    noise = np.random.default_rng(0).normal(size=(20 * len(loud), 1))
    audio, layout = noise * np.repeat(np.where(loud, 1, 1e-3), 20)[:, None], Layout(context + 10 + spare, context, 3)
    planned = plan_around_pauses(survey("take", 50, len(audio), lambda: [audio]), layout)
    assert (planned[0][0].keep_from, planned[-1][0].stop) == (0, len(audio))
    for (earlier, _), (later, _) in itertools.pairwise(planned):
        assert earlier.start <= later.start <= later.keep_from == earlier.stop - layout.fade
    for segment, is_pause in planned:
        assert 0 < segment.stop - segment.start <= layout.length
        assert not is_pause or segment.stop - segment.keep_from <= layout.length - layout.context


def test_the_lead_in_is_not_in_the_result(halving):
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
