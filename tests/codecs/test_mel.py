import jax
import numpy as np
import pytest

from loudar_jax.audio.synth import sung_phrase
from loudar_jax.codecs.mel import BAND_HERTZ, LOG_SCALE, RATE, MelCodec
from loudar_jax.errors import UsageError

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
CODEC, KEY = MelCodec(), jax.random.key(0)
PHRASE = sung_phrase(1.0)
encode, decode, band_filter = jax.jit(CODEC.encode), jax.jit(CODEC.decode), jax.jit(CODEC.filter)


def tone(hertz):
    return np.sin(2 * np.pi * hertz * np.arange(RATE) / RATE).astype(np.float32)


@pytest.mark.parametrize("samples", [1, 768, 2401])
def test_an_unchanged_latent_gives_the_input_back(samples):
    noise = np.random.default_rng(0).normal(size=samples).astype(np.float32)
    np.testing.assert_allclose(decode(encode(noise), KEY, noise), noise, atol=1e-4)


def test_the_latent_ignores_the_level():
    np.testing.assert_allclose(encode(PHRASE * 0.01), encode(PHRASE), atol=1e-3)


def test_a_quiet_passage_keeps_its_place_under_the_takes_level():
    own, held = encode(tone(1000)), encode(tone(1000), min_level=50.0)  # the tone's mean square is 0.5
    assert (held.max() - own.max()) * LOG_SCALE == pytest.approx(np.log(0.01), abs=0.01)


def test_silence_stays_silent():
    silence = np.zeros(RATE, np.float32)
    assert np.isfinite(encode(silence)).all()
    assert not np.any(decode(encode(PHRASE), KEY, silence))


def test_a_change_in_some_bands_is_a_gain_on_those_bands():
    change = np.broadcast_to(np.where(BAND_HERTZ > 2000, np.log(0.01) / LOG_SCALE, 0), encode(PHRASE).shape)
    filtered = band_filter(tone(500) + tone(6000), change)
    np.testing.assert_allclose(filtered[2048:-2048], (tone(500) + 0.1 * tone(6000))[2048:-2048], atol=1e-3)


def test_without_a_reference_the_audio_has_the_latent_that_was_asked_for():
    z = encode(PHRASE)
    audio = decode(z, KEY)
    assert len(audio) == CODEC.samples_for(len(z))
    assert np.abs(encode(audio) - z)[z > 0].mean() < 0.2


def without_treble(audio):
    spectrum = np.fft.rfft(audio)
    return np.fft.irfft(spectrum * (np.fft.rfftfreq(len(audio), 1 / RATE) < 2000), len(audio)).astype(np.float32)


def test_a_band_that_is_gone_is_regenerated():
    bright = np.sum([tone(220 * k) / k for k in range(1, 40)], axis=0)
    treble = (BAND_HERTZ > 3000) & (BAND_HERTZ < 8000)
    restored = decode(encode(bright), KEY, without_treble(bright))
    powers = [CODEC.band_power(audio)[8:-8, treble].sum() for audio in (restored, bright)]
    assert 10 * np.log10(powers[0] / powers[1]) == pytest.approx(0, abs=3)


def test_a_dull_recording_gains_no_treble_from_a_small_change():
    dull = without_treble(PHRASE)
    louder = band_filter(dull, np.full(encode(dull).shape, np.log(2) / LOG_SCALE))
    np.testing.assert_allclose(louder, np.sqrt(2) * dull, atol=1e-4)


def test_regenerating_the_bass_adds_no_rumble():
    time = np.arange(24_000) / 48_000
    note = np.float32(np.sin(2 * np.pi * 400 * time) * np.sin(2 * np.pi * time) ** 2)
    codec = MelCodec()
    change = np.zeros(codec.encode(note).shape, np.float32)
    change[:, :4] = 4
    power = np.abs(np.fft.rfft(codec.filter(note, change))) ** 2
    assert power[np.fft.rfftfreq(len(note), 1 / 48_000) < 30].sum() < 1e-3 * power.sum()


@pytest.mark.parametrize("shape", [(4, 144_000), (2, 4800), (4, 4800, 1), ()])
def test_a_batch_is_not_taken_for_one_frame_of_many_channels(shape):
    with pytest.raises(UsageError, match="vmap"):
        CODEC.encode(np.zeros(shape, np.float32))


def test_a_latent_of_other_audio_is_refused():
    with pytest.raises(UsageError, match="own audio"):
        decode(np.zeros((5, 128)), KEY, PHRASE)


def test_filling_makes_sound_in_the_gap_alone_at_the_takes_level():
    note, time = 0.01 * tone(440), np.arange(RATE) / RATE
    take = note * ((time < 0.3) | (time > 0.5)) * (time < 0.8)  # a lost stretch, and then a rest
    z = encode(note * (time < 0.8))
    seconds = np.arange(len(z)) * CODEC.hop / RATE
    filled = np.asarray(jax.jit(CODEC.fill)(z, KEY, take, (seconds < 0.27) | (seconds > 0.53)))
    assert filled[(time > 0.3) & (time < 0.5)].std() == pytest.approx(note.std(), rel=0.15)
    outside = (time < 0.25) | (time > 0.55)
    np.testing.assert_array_equal(filled[outside], take[outside])
