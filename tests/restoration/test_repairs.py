"""The waveform repairs, through the whole pipeline."""

import numpy as np
import pytest
import soundfile as sf
import soxr

import loudar_jax as lj
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.evaluation.metrics import si_sdr
from loudar_jax.priors.spec import Repair
from tests.stages import restore_peaks
from tests.tiny_priors import Halving

PHRASE = sung_phrase(3.0, 96_000)


class Declipping(Halving):
    repairs = Repair(clipping=True)


def gain_db(dry, wet, restored):
    return si_sdr(dry, restored) - si_sdr(dry, wet)


def declipping_gain(dry, rate, to_rate, repair, share=0.45):
    dry = soxr.resample(dry, rate, to_rate)
    wet = np.clip(dry, *(share * np.abs(dry).max() * np.array([-1, 1], np.float32)))
    return gain_db(*(soxr.resample(each, to_rate, 48_000) for each in (dry, wet, repair(wet, to_rate))))


@pytest.mark.parametrize(
    ("rate", "within"), [(44_100, 1), pytest.param(96_000, 1, marks=pytest.mark.slow), (16_000, 3)]
)
def test_clipping_is_repaired_as_well_at_any_rate(rate, within, mel_prior):
    segment = {"frames": 256, "context": 6, "fade": 4}
    prior = Declipping(mel_prior.with_settings({"segment": segment}).typed, mel_prior.weights, mel_prior.codec)

    def repair(wet, rate):
        return lj.restore(wet, rate, prior)

    at_48k = declipping_gain(PHRASE, 96_000, 48_000, repair)
    assert at_48k > 4
    assert declipping_gain(PHRASE, 96_000, rate, repair) > at_48k - within


@pytest.mark.slow
def test_a_real_take_too(shared):
    dry, rate = sf.read(shared / "cases" / "dry.flac", dtype="float32")
    gains = {each: declipping_gain(dry, rate, each, lj.restore, 0.25) for each in (48_000, 44_100, 96_000, 16_000)}
    assert min(gains[44_100], gains[96_000]) > gains[48_000] - 1 > 6
    assert gains[16_000] > gains[48_000] - 3


@pytest.mark.slow
@pytest.mark.parametrize("shape", [np.tanh, np.arctan, lambda x: np.tanh(x + 0.3) - np.tanh(0.3)])
def test_a_smooth_curve_is_found_and_inverted(shape):
    dry = soxr.resample(PHRASE, 96_000, 16_000)
    wet = shape(3 * dry / np.abs(dry).max()).astype(np.float32)
    found = restore_peaks(wet, 16_000)
    assert gain_db(dry, wet, found.audio) > 6
    assert (np.diff(found.figures["dry"]) >= 0).all()


@pytest.mark.parametrize("name", ["voice", "guitar"])
def test_a_segment_hears_the_source_of_the_longest_echo(name):
    assert lj.load_prior(name).plan().layout.context >= 1.5 * 48_000


@pytest.mark.slow
def test_noise_after_digital_silence_is_not_boosted():
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, (48_000, 6)).astype(np.float32)
    restored = lj.restore(
        np.r_[0 * noise[:24_000], noise], 48_000, lj.load_prior().with_sampler(steps=2), only=EFFECT_KINDS
    )
    assert np.sum(restored**2) < 2.01 * np.sum(noise**2)
