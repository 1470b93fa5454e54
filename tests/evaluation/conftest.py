import numpy as np
import pytest
import soundfile as sf

from loudar_jax.audio.synth import sung_phrase

RATE = 16_000


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LOUDAR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="session")
def phrases():
    """Six synthetic phrases of 0.6 s at 16 kHz."""
    return [sung_phrase(2, RATE, seed)[RATE // 2 :][: RATE * 6 // 10] for seed in range(6)]


@pytest.fixture
def folders(tmp_path, phrases):
    """clean, noisy and better: the phrases with no, much and a little noise."""
    rng = np.random.default_rng(0)
    for name, noise in {"clean": 0, "noisy": 0.02, "better": 0.001}.items():
        (tmp_path / name).mkdir()
        for index, phrase in enumerate(phrases):
            audio = phrase + noise * rng.standard_normal(len(phrase))
            sf.write(tmp_path / name / f"take{index}.wav", audio, RATE, "FLOAT")
    return tmp_path / "clean", tmp_path / "noisy", tmp_path / "better"
