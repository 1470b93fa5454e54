"""Saturation, and clipping whose plateau a codec has roughened."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import soundfile as sf
import soxr

from loudar_jax.audio.synth import sung_phrase
from loudar_jax.inverses.peaks.clipping import find_plateau
from tests.stages import restore_peaks

pytestmark = pytest.mark.slow  # each rate and number of knots takes seconds to compile

RATE = 16_000
DRY = soxr.resample(sung_phrase(3.0), 48_000, RATE)
DRY /= np.abs(DRY).max()


def si_sdr(estimate, dry=DRY):
    target = dry * (dry @ estimate) / (dry @ dry)
    return 10 * np.log10(np.sum(target**2) / np.sum((estimate - target) ** 2))


def coupled(audio, hertz):
    return scipy.signal.lfilter([1, -1], [1, -np.exp(-2 * np.pi * hertz / RATE)], audio)


DISTORTED = {
    "a soft curve": (np.tanh(4 * DRY), 10),
    "a curve with flat ends": (np.tanh(12 * DRY), 3),
    "a lopsided curve behind a capacitor": (coupled(np.tanh(4 * DRY + 0.4) - np.tanh(0.4), 15), 5),
    "a fuzz with the dry signal beside it": (np.tanh(60 * DRY) + DRY, 6),
}


@pytest.mark.parametrize("name", DISTORTED)
def test_the_waveform_comes_back(name):
    wet, least_gain_db = DISTORTED[name]
    assert si_sdr(restore_peaks(np.float32(wet), RATE).audio) > si_sdr(wet) + least_gain_db


def test_a_soft_plateau_is_declipped():
    time = np.arange(len(DRY)) / RATE
    chord = sum(np.sin(2 * np.pi * hertz * time + hertz) for hertz in (110, 165.3, 220.7, 277.1)) / 4
    wet = np.float32(np.clip(chord, -0.35, 0.35) + np.random.default_rng(0).normal(0, 0.03, len(chord)))
    assert find_plateau(jnp.asarray(wet)).excess < 4
    assert si_sdr(restore_peaks(wet, RATE, knots=0).audio, chord) > si_sdr(wet, chord) + 4


def test_the_curve_that_is_shown_is_the_one_that_was_applied():
    wet, dry = map(restore_peaks(np.tanh(3 * DRY), RATE).figures.get, ("wet", "dry"))
    inside = np.abs(wet) < 0.9
    assert si_sdr(dry[inside], np.arctanh(wet[inside])) > 30


@pytest.mark.parametrize("hertz", [110, 441.3])
def test_the_hump_of_a_steady_note_is_not_taken_for_clipping(hertz):
    phase = 2 * np.pi * hertz / RATE * np.arange(len(DRY))
    note = np.sin(phase) * (1 + 0.1 * np.sin(phase / 97)) + 0.1 * np.sin(2 * phase + 1)
    note = np.float32(note + np.random.default_rng(0).normal(0, 0.003, len(note)))
    np.testing.assert_array_equal(restore_peaks(note, RATE).audio, note)


def test_a_dry_phrase_is_left_as_it_is():
    np.testing.assert_array_equal(restore_peaks(DRY, RATE).audio, DRY)


@pytest.mark.parametrize("name", ["clipped_lightly.flac", "clipped_then.mp3"])
def test_real_clipping_is_found_when_light_or_lossy(shared, name):
    dry, (wet, rate) = sf.read(shared / "cases" / "dry.flac")[0], sf.read(shared / "cases" / name, dtype="float32")
    assert si_sdr(restore_peaks(wet, rate).audio, dry) > si_sdr(wet, dry) + 6


def test_nothing_is_found_in_real_dry_takes(shared):
    paths = [path for each in ("*/dry", "voice/room", "real/*/dry") for path in shared.glob(f"yardstick/{each}/*.flac")]
    assert len(paths) > 50
    assert [path for path in paths if restore_peaks(*sf.read(path, dtype="float32")).evidence > 0] == []


def test_more_knots_follow_a_sharp_knee_behind_a_capacitor():
    dry = sung_phrase(3.0, 16_000)
    wet = np.clip(40 * dry, -1, 1) + dry
    wet = scipy.signal.lfilter([1, -1], [1, -np.exp(-2 * np.pi * 14 / 16_000)], wet).astype(np.float32)
    coarse, fine = (si_sdr(dry, restore_peaks(wet, 16_000, knots=knots).audio) for knots in (12, 48))
    assert fine > coarse + 3
