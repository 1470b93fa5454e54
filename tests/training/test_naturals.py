import numpy as np
import pytest

from loudar_jax.hybrid.pairs.naturals import _articulated, _choked, _picked_up

RATE = 48_000


@pytest.mark.parametrize("seed", range(5))
def test_choking_damps_some_notes_and_keeps_the_attack_of_others(seed):
    time = np.arange(RATE // 2) / RATE
    note = sum(np.sin(2 * np.pi * 200 * k * time) / k for k in range(1, 9)) * np.exp(-5 * time)
    dry = np.float32(np.tile(note, 16))
    choked = _choked(dry, RATE, np.random.default_rng(seed))
    before, after = (audio.reshape(16, 10, -1).std(axis=2) for audio in (dry, choked))
    gain_db = 20 * np.log10(after / before)
    assert choked.dtype == np.float32
    assert gain_db.max() < 1
    assert ((gain_db[:, 0] > -2) & (gain_db[:, 8] < -12)).any()


def test_choking_leaves_silence_silent():
    assert not _choked(np.zeros(RATE, np.float32), RATE, np.random.default_rng(0)).any()


def test_breaths_and_consonants_come_at_the_start_of_notes_and_leave_the_rest_alone():
    rate, time = 48_000, np.arange(8 * 48_000) / 48_000
    dry = (np.sin(2 * np.pi * 220 * time) * (time % 1 > 0.7)).astype(np.float32)
    added = _articulated(dry, rate, np.random.default_rng(0)) - dry
    assert not added[time % 1 > 0.78].any()
    assert 0.005 < added[(time % 1 > 0.5) & (time % 1 < 0.7)].std() < 0.3


def test_pickups_brighten_a_guitar_by_anything_up_to_20_db():
    time = np.arange(RATE // 4) / RATE
    dry = np.float32(np.sin(2 * np.pi * 200 * time) + 0.01 * np.sin(2 * np.pi * 3200 * time))
    spectra = np.abs([np.fft.rfft(_picked_up(dry, RATE, np.random.default_rng(seed))) for seed in range(40)])
    gain_db = 20 * np.log10(100 * spectra[:, 800] / spectra[:, 50])
    assert gain_db.min() < 3
    assert gain_db.max() > 20
