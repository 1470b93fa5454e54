import numpy as np
import pytest

from loudar_jax.audio.finding import find_audio
from loudar_jax.audio.samples import gain_drop, loudest_rms, resample


def test_the_level_is_that_of_the_loudest_400_ms():
    audio = np.zeros(8_000)
    audio[1_000:1_200] = 2
    assert loudest_rms(audio, 1_000) == pytest.approx(2 * 0.5**0.5)
    assert loudest_rms(np.stack([audio, 0 * audio], axis=1), 1_000) == pytest.approx(1)
    assert loudest_rms(np.full(50, 0.1), 1_000) == pytest.approx(0.1)


def test_a_drop_in_gain_that_rounds_to_nothing_is_not_put_in_words():
    assert [gain_drop(gain) for gain in (1, 0.9995, 0.999, 0.5)] == ["", "", "0.01 dB", "6.02 dB"]


@pytest.mark.parametrize("rate", [8_000, 44_100, 192_000])
def test_resampling_does_not_shift(rate):
    def tone(rate):
        return np.sin(2 * np.pi * 1000 * np.arange(rate) / rate)

    np.testing.assert_allclose(resample(tone(rate), rate, 48_000)[2000:-2000], tone(48_000)[2000:-2000], atol=1e-4)


def test_finding_passes_over_hidden_and_other_files_and_link_loops(tmp_path):
    for name in ["b.WAV", "a/c.m4a", "a/._c.m4a", ".git/d.wav", "notes.txt", "out/e.wav"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a/loop").symlink_to(tmp_path)
    found = find_audio(tmp_path, skip=lambda folder: folder.name == "out")
    assert found == [tmp_path / "a/c.m4a", tmp_path / "b.WAV"]
