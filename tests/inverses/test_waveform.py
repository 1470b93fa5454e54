import numpy as np
import pytest
import scipy.signal
import soundfile as sf
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from loudar_jax.audio.synth import sung_phrase
from tests import stages
from tests.stages import cancel_echoes

DRY = sung_phrase(3.0)
TIME = np.arange(len(DRY), dtype=np.float32) / 48_000

UNAFFECTED = {
    "a dry phrase": DRY,
    "silence": 0 * DRY,
    "noise": np.random.default_rng(0).normal(size=len(DRY)).astype(np.float32),
    "a sine": np.sin(2 * np.pi * 441.3 * TIME),
    "a held, buzzing note": scipy.signal.sawtooth(2 * np.pi * 120 * TIME).astype(np.float32),
    "a crushed phrase": np.round(DRY * 8) / 8,
}


def restore_peaks(audio):
    return stages.restore_peaks(audio, 48_000, knots=0).audio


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
    found = cancel_echoes(wet * 1e-3)
    assert round(found.figures["delay_ms"] * 48) == lag
    assert snr_db(found.audio * 1e3) > snr_db(wet) + 12


@pytest.mark.parametrize("first", [1, 2])
def test_each_side_of_a_ping_pong_delay_is_cancelled(first):
    wet = DRY + sum(0.5 * 0.6 ** (k - 1) * np.pad(DRY, (k * 11_000, 0))[: len(DRY)] for k in range(first, 13, 2))
    assert snr_db(cancel_echoes(wet).audio) > snr_db(wet) + 12


def test_a_wandering_delay_is_followed_and_cancelled():
    clock, noise = np.arange(len(DRY)), np.random.default_rng(0).normal(size=len(DRY))
    whisper = scipy.signal.lfilter([1], [1, -0.9], noise) * (np.sin(17 * TIME) ** 8 + 0.01)
    lag, repeats = 14_000 + 40 * np.sin(2 * np.pi * 0.8 * TIME), 0
    for _ in range(6):
        repeats = np.interp(clock - lag, clock, whisper + 0.4 * repeats, left=0)
    found = cancel_echoes(whisper + 0.4 * repeats)
    assert found.figures["delay_ms"] * 48 == pytest.approx(14_000, abs=40)
    assert np.std(found.audio - whisper) < 0.3 * np.std(0.4 * repeats)


@pytest.mark.slow
def test_no_echo_is_found_in_real_takes_that_have_none(shared):
    paths = [path for each in ("*/dry", "voice/room", "real/*/dry") for path in shared.glob(f"yardstick/{each}/*.flac")]
    assert len(paths) > 50
    found = [
        path for path in paths if cancel_echoes(soxr.resample(*sf.read(path, dtype="float32"), 48_000)).evidence > 0
    ]
    assert found == []


@settings(max_examples=10)
@given(st.integers(1, 12_000), st.integers(0, 2**31))
def test_a_clip_of_any_length_is_taken(samples, seed):
    noise = np.random.default_rng(seed).normal(size=samples).astype(np.float32)
    assert np.std(cancel_echoes(noise).audio - noise) <= 0.2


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
    np.testing.assert_array_equal(restore_peaks(audio), np.float32(audio))
    np.testing.assert_array_equal(cancel_echoes(audio).audio, audio)
