"""Each effect does what its settings say, in physical units."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from loudar_jax.codecs.sine_frames import overlap_add, short_spectra
from loudar_jax.effects import damage, distortion, dynamics, filters, space

RATE = 16000


def tone(freq_hz, seconds=1.0, db=0.0):
    return (10 ** (db / 20) * np.sin(2 * np.pi * freq_hz * np.arange(round(seconds * RATE)) / RATE)).astype(np.float32)


def impulse(seconds):
    return signal.unit_impulse(round(seconds * RATE), dtype=np.float32)


def white(seconds=1.0):
    return np.random.default_rng(0).normal(0, 0.1, round(seconds * RATE)).astype(np.float32)


def level(audio):
    return 10 * np.log10(np.mean(np.square(audio, dtype=np.float64)) + 1e-30)


def band(audio, low, high):
    return signal.sosfiltfilt(signal.butter(4, [low, high], "bandpass", fs=RATE, output="sos"), audio, padtype=None)


def line_db(audio, freq_hz):
    return 20 * np.log10(2 * np.abs(np.fft.rfft(audio[-RATE:]))[freq_hz] / RATE + 1e-15)


@pytest.mark.parametrize(
    ("type", "at_dc", "at_centre", "at_nyquist"),
    [
        ("peak", 1, 10, 1),
        ("low_shelf", 10, 10**0.5, 1),
        ("high_shelf", 1, 10**0.5, 10),
        ("low_pass", 1, 2, 0),
        ("high_pass", 0, 2, 1),
    ],
)
def test_biquads(type, at_dc, at_centre, at_nyquist):
    section = filters.biquad(RATE, type, 1000, q=2, gain_db=20)
    response = signal.sosfreqz([section], [0, 1000, RATE / 2], fs=RATE)[1]
    np.testing.assert_allclose(np.abs(response), [at_dc, at_centre, at_nyquist], atol=1e-9)


def test_lowpass_is_butterworth():
    expected = signal.sosfilt(signal.butter(8, 3000, fs=RATE, output="sos"), white())
    np.testing.assert_allclose(filters.lowpass(white(), RATE, 3000, 8), expected, atol=1e-6)


@given(st.integers(1, 30000), st.integers(1, 30000))
def test_convolve_agrees_with_scipy(length, taps):
    audio, response = np.split(np.random.default_rng(0).normal(size=length + taps), [length])
    expected = signal.fftconvolve(audio, response)[:length]
    np.testing.assert_allclose(filters.convolve(audio, response), expected, atol=1e-9)


@given(st.integers(1, 2000), st.integers(1, 300), st.booleans())
def test_overlap_add_undoes_short_spectra(length, hop, tapered):
    audio = white()[:length]
    np.testing.assert_allclose(overlap_add(short_spectra(audio, hop, tapered), tapered)[:length], audio, atol=2e-6)


def step_down(freq_hz, db):
    return np.concatenate([tone(freq_hz), tone(freq_hz, db=db)])


def drop(audio):
    return level(audio[RATE // 2 : RATE - 800]) - level(audio[-RATE // 2 : -800])


@pytest.mark.parametrize(("mix", "expected"), [(1.0, 3.0), (0.0, 12.0)])
def test_compressor_divides_level_changes_by_its_ratio(mix, expected):
    wet = dynamics.compress(step_down(1000, -12), RATE, -24, ratio=4, attack_ms=1, release_ms=20, mix=mix)
    assert drop(wet) == pytest.approx(expected, abs=0.1)


def test_compressor_releases_with_its_time_constant():
    dry = step_down(1000, -40)
    wet = dynamics.compress(dry, RATE, -20, ratio=2, attack_ms=1, release_ms=100, mix=1)
    gain_at = lambda seconds: level(wet[round(seconds * RATE) :][:32]) - level(dry[round(seconds * RATE) :][:32])  # noqa: E731
    assert gain_at(1.99) - gain_at(1.1) == pytest.approx(10 / np.e, abs=0.2)


def test_multiband_compresses_each_band_by_its_own_threshold():
    dry = step_down(100, -12) + step_down(6000, -12)
    wet = dynamics.multiband(dry, RATE, 400, 2000, [-24, 0, 12], ratio=4, attack_ms=1, release_ms=20)
    assert drop(band(wet, 50, 200)) == pytest.approx(3, abs=0.5)
    assert drop(band(wet, 5000, 7000)) == pytest.approx(12, abs=0.2)


def test_deesser_spares_the_low_band():
    wet = dynamics.deess(tone(200) + tone(7000), RATE, 2000, threshold_db=-12, ratio=2, release_ms=20)
    assert (line_db(wet, 200), line_db(wet, 7000)) == pytest.approx((0, -6), abs=0.2)


def test_gate_stops_at_its_range():
    assert drop(dynamics.gate(step_down(1000, -50), RATE, -30, 4, range_db=10, release_ms=20)) == pytest.approx(
        60, 0.01
    )


def test_only_a_biased_curve_makes_even_harmonics():
    plain, biased = (distortion.saturate(tone(100, 2), RATE, "tanh", 12, bias, 1) for bias in (0.0, 0.4))
    assert line_db(plain, 300) > -20
    assert line_db(plain, 200) < -100 < -40 < line_db(biased, 200)
    assert abs(biased[-RATE:].mean()) < 1e-4


@pytest.mark.parametrize("stages", [1, 2])
def test_amp_distorts_with_drive_and_its_cabinet_cuts_treble(stages):
    def play(audio, drive_db):
        return distortion.amp(audio, RATE, 30, 1000, 0, "tanh", drive_db, 0, stages, 0, 500, 0, 0, 60, 3000, 0, seed=0)

    assert line_db(play(tone(300, 2), -40), 900) < -50 < -15 < line_db(play(tone(300, 2), 40), 900)
    clean = play(tone(300, 2) + tone(6000, 2), -40)
    assert line_db(clean, 6000) < line_db(clean, 300) - 25
    assert np.dot(clean, tone(300, 2)) > 0


def test_the_amps_microphone_tilts_and_notches():
    def change_db(hertz, **microphone):
        settings = (tone(200, 2) + tone(400, 2), RATE, 30, 1000, 0, "tanh", -40, 0, 1, 0, 500, 0, 0, 60, 3000, 0, 0)
        placed, plain = distortion.amp(*settings, **microphone), distortion.amp(*settings)
        return line_db(placed, hertz) - line_db(plain, hertz)

    assert change_db(400, tilt_db=-6) - change_db(200, tilt_db=-6) == pytest.approx(-6, abs=0.3)
    comb = {"reflection_ms": 1.25, "mix": 0.9}  # half a period of 400 Hz
    assert change_db(400, **comb) - change_db(200, **comb) < -18


ROOM = {
    "level_db": -6,
    "decay_s": 1.0,
    "bass_ratio": 1,
    "damping_hz": 1e5,
    "predelay_ms": 20,
    "build_ms": 1,
    "early": 0,
}
ROOM |= {"low_cut_hz": 20, "high_cut_hz": 1e5, "ripple_db": 0, "seed": 0}


def decay_time(response):
    remaining = 10 * np.log10(np.cumsum(response[::-1] ** 2)[::-1] / np.sum(response**2) + 1e-30)
    return 2 * (np.argmax(remaining < -35) - np.argmax(remaining < -5)) / RATE


@pytest.mark.parametrize("early", [0, 0.5])
def test_room_has_its_level_and_predelay(early):
    response = space.room(impulse(2), RATE, **ROOM | {"early": early})
    np.testing.assert_array_equal(response[:320], impulse(0.02))
    assert 10 * np.log10(np.sum(response[320:] ** 2)) == pytest.approx(-6, abs=0.7)


def test_room_decays_twice_as_fast_at_its_damping_frequency():
    tail = space.room(impulse(2), RATE, **ROOM | {"damping_hz": 5000})[320:]
    assert decay_time(band(tail, 300, 900)) == pytest.approx(0.96, rel=0.1)
    assert decay_time(band(tail, 4700, 5300)) == pytest.approx(0.5, rel=0.1)


def test_room_does_not_depend_on_the_length_of_the_clip():
    short, long = (space.room(impulse(seconds), RATE, **ROOM | {"early": 0.3}) for seconds in (0.3, 2))
    np.testing.assert_allclose(short, long[: len(short)], atol=1e-6)


def test_each_echo_is_weaker_and_darker():
    repeats = space.echo(impulse(1), RATE, -6.02, 250, 0.5, low_cut_hz=10, high_cut_hz=4000).reshape(4, -1)[1:]
    spectra = np.abs(np.fft.rfft(repeats, RATE))
    np.testing.assert_allclose(spectra[:, 500], 0.5 ** np.arange(1, 4), rtol=0.01)
    np.testing.assert_allclose(spectra[:, 4000], (0.5 * 0.5**0.5) ** np.arange(1, 4), rtol=0.01)


def test_double_is_detuned_by_its_cents():
    dry = tone(500, 3)
    copy = space.double(dry, RATE, 0, delay_ms=20, cents=20, speed_hz=1, voices=1, seed=0) - dry
    turns = np.unwrap(np.angle(signal.hilbert(copy)))[4000:-4000:160] / (2 * np.pi)
    assert np.abs(1200 * np.log2(np.diff(turns) * 100 / 500)).max() == pytest.approx(20, abs=1.5)


@pytest.mark.parametrize(("tilt_db", "hum"), [(0, 0), (-3, 0), (0, 0.8)])
def test_noise_has_its_level_and_tilt(tilt_db, hum):
    dry = tone(1000, 4)
    added = damage.noise(dry, RATE, 20, tilt_db, hum, mains_hz=50, seed=0) - dry
    assert level(dry) - level(added) == pytest.approx(20, abs=0.3)
    if hum:
        assert np.corrcoef(added[:-320], added[320:])[0, 1] == pytest.approx(hum, abs=0.03)
    else:
        assert level(band(added, 2000, 2400)) - level(band(added, 1000, 1200)) == pytest.approx(3 + tilt_db, abs=0.6)


@pytest.mark.parametrize("holes", [False, True])
def test_codec_narrows_the_band_and_its_error_follows_the_setting(holes):
    dry = white()
    coarse, fine = (damage.codec(dry, RATE, 4000, snr_db, 0, 20, holes, False, seed=0) for snr_db in (15, 35))
    assert level(band(coarse, 5000, 7000)) < level(dry) - 40
    assert level(band(coarse - dry, 300, 2000)) - level(band(fine - dry, 300, 2000)) == pytest.approx(20, abs=1.5)


@pytest.mark.parametrize("threshold_db", [-3, -17.3, -40])
def test_clip_is_pedalboards(threshold_db):
    expected = pytest.importorskip("pedalboard").Clipping(threshold_db)(5 * white(), RATE)
    np.testing.assert_allclose(damage.clip(5 * white(), RATE, threshold_db), expected, rtol=5e-7)


@pytest.mark.parametrize("bit_depth", [0, 3, 4.37, 8, 11.9, 16])
def test_crush_is_pedalboards(bit_depth):
    dry = np.concatenate([5 * white(), np.arange(-20, 20, dtype=np.float32) / 16])
    expected = pytest.importorskip("pedalboard").Bitcrush(bit_depth)(dry, RATE)
    np.testing.assert_array_equal(damage.crush(dry, RATE, bit_depth), expected)


def test_gsm_is_aligned_and_takes_any_length():
    pytest.importorskip("pedalboard")
    dry = band(white(), 200, 1500).astype(np.float32)
    assert abs(np.argmax(signal.correlate(damage.gsm(dry, RATE), dry)) - (RATE - 1)) <= 1
    assert [len(damage.gsm(dry[:length], RATE)) for length in (1, 2, 321)] == [1, 2, 321]
