import jax
import numpy as np
import pytest
import scipy.signal
import soxr

from loudar_jax.audio.synth import sung_phrase
from loudar_jax.repair import echo, peaks

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
DRY = sung_phrase(3.0)
TIME = np.arange(len(DRY), dtype=np.float32) / 48_000
cancel_echoes = jax.jit(echo.cancel_echoes)

UNAFFECTED = {
    "a dry phrase": DRY,
    "silence": 0 * DRY,
    "noise": np.random.default_rng(0).normal(size=len(DRY)).astype(np.float32),
    "a sine": np.sin(2 * np.pi * 441.3 * TIME),
    "a held, buzzing note": scipy.signal.sawtooth(2 * np.pi * 120 * TIME).astype(np.float32),
    "a crushed phrase": np.round(DRY * 8) / 8,
}


def restore_peaks(audio):
    return peaks.restore_peaks(audio, 48_000, curve=False).audio


def snr_db(estimate):
    return 10 * np.log10(np.sum(DRY**2) / np.sum((estimate - DRY) ** 2))


def with_echo(lag, gain, feedback):
    wet = DRY.copy()
    for repeat in range(1, len(DRY) // lag):
        wet[repeat * lag :] += gain * feedback ** (repeat - 1) * DRY[: -repeat * lag]
    return wet


@pytest.mark.parametrize(("lag", "gain", "feedback"), [(7000, 0.3, 0.0), (15_003, 0.4, 0.5), (40_000, -0.3, 0.0)])
def test_an_echo_is_found_to_the_sample_and_cancelled(lag, gain, feedback):
    wet = with_echo(lag, gain, feedback)
    found = cancel_echoes(wet * 1e-3, len(wet))
    assert found.lags[0] == lag
    assert snr_db(found.dry * 1e3) > snr_db(wet) + 12


def test_padding_after_a_cut_is_not_taken_for_the_recording():
    wet = with_echo(15_003, 0.4, 0.5) * (TIME < 2)
    dry = np.asarray(cancel_echoes(wet, 96_000).dry)
    assert not dry[96_000:].any()
    assert np.std((dry - DRY)[:96_000]) < 0.3 * np.std((wet - DRY)[:96_000])


@pytest.mark.parametrize(("low", "high"), [(-0.2, 0.2), (-1, 0.1)])
def test_clipped_peaks_come_back_and_the_rest_stays(low, high):
    wet = np.clip(DRY, low, high)
    restored, intact = np.asarray(restore_peaks(wet)), (0.98 * low < wet) & (wet < 0.98 * high)
    assert snr_db(restored) > snr_db(wet) + 2
    np.testing.assert_allclose(restored[intact], wet[intact], atol=1e-6)


def test_a_plateau_is_found_after_resampling():
    wet = soxr.resample(np.clip(soxr.resample(DRY, 48_000, 44_100), -0.2, 0.2), 44_100, 48_000)
    assert snr_db(restore_peaks(wet)) > snr_db(wet) + 1.5


@pytest.mark.parametrize("name", UNAFFECTED)
def test_other_audio_is_left_exactly_as_it_is(name):
    audio = UNAFFECTED[name]
    np.testing.assert_array_equal(restore_peaks(audio), audio)
    np.testing.assert_array_equal(cancel_echoes(audio, len(audio)).dry, audio)
