import numpy as np
import pytest
import scipy.signal

from loudar_jax.audio.synth import sung_phrase
from loudar_jax.effects.chains import FAMILIES, apply_steps, draw_step
from loudar_jax.evaluation.alignment import find_delay, read_take, without_delay
from loudar_jax.evaluation.metrics import RATE

TIME = np.arange(2 * RATE) / RATE
NOISE = np.random.default_rng(1).standard_normal(len(TIME))  # seed 0 is the sung phrase's own breath
SUNG = sung_phrase(2, RATE, 0)
HELD = sum(np.sin(2 * np.pi * 200 * harmonic * TIME) / harmonic for harmonic in range(1, 9)) / 4
SOURCES = {"sung": SUNG, "held": HELD, "repeated": HELD * np.exp(-20 * (TIME % 0.25)), "sine": np.sin(2765 * TIME)}


def delayed(audio, samples):
    return np.pad(audio, (samples, 0))[: len(audio)] if samples >= 0 else audio[-samples:]


def with_new_phases(audio):
    """As a vocoder gives it: a few rounds of Griffin and Lim from random phases."""
    sizes = {"nperseg": 1024, "noverlap": 768}
    magnitude = np.abs(scipy.signal.stft(audio, **sizes)[2])
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, magnitude.shape)
    for _ in range(8):
        rebuilt = scipy.signal.istft(magnitude * np.exp(1j * phase), **sizes)[1]
        phase = np.angle(scipy.signal.stft(rebuilt, **sizes)[2])
    return rebuilt[: len(audio)]


@pytest.mark.parametrize("samples", [1, -7, 64, 480, -4320, 20_000])
@pytest.mark.parametrize("polarity", [1, -1])
def test_a_delay_is_found_to_the_sample(samples, polarity):
    assert find_delay(SUNG, polarity * delayed(SUNG + 0.01 * NOISE, samples)) == samples


@pytest.mark.parametrize("samples", [1105, -4320])
def test_a_delay_is_found_without_the_phases_and_on_repeated_notes(samples):
    assert find_delay(SUNG, delayed(with_new_phases(SUNG), samples)) == pytest.approx(samples, abs=RATE // 200)
    assert find_delay(SOURCES["repeated"], delayed(SOURCES["repeated"], samples)) == samples


def test_a_long_file_is_searched_where_it_sounds():
    clean = np.pad(SUNG, (30 * RATE, RATE))
    assert find_delay(clean, delayed(clean, 777)) == 777


@pytest.mark.parametrize("source", SOURCES)
def test_what_is_in_time_is_left_there(source):
    clean, rng = SOURCES[source], np.random.default_rng(0)
    outputs = {name: apply_steps(clean, RATE, [draw_step(name, clean, rng, 1.0)]) for name in FAMILIES} | {
        "inverted": -clean,
        "trimmed": clean[:-4321],
        "silent": 0 * clean,
        "unrelated": NOISE,
        "new phases": with_new_phases(clean),
    }
    if source != "sine":  # which with a louder echo is just a later sine
        outputs["a louder echo"] = clean + 3 * delayed(clean, 4321)
    outputs["new phases in a room"] = with_new_phases(outputs["room"])
    assert {name: late for name, output in outputs.items() if (late := find_delay(clean, output))} == {}


def test_recordings_that_are_in_time_are_left_there(shared):
    folders = "voice/diffvox voice/room voice/gsm guitar/amp real/amplifiers/wet real/pedals/wet real/rooms/wet"
    paths = [path for folder in folders.split() for path in sorted((shared / "yardstick" / folder).iterdir())[:4]]
    pairs = {path: (read_take(path.parents[1] / "dry" / path.name), read_take(path)) for path in paths}
    assert [path for path, pair in pairs.items() if without_delay(*pair)[1]] == []
