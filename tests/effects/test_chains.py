import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from loudar_jax.audio.samples import loudest_rms
from loudar_jax.effects.catalogue import check_settings
from loudar_jax.effects.chains import FAMILIES, apply_steps, draw_step, random_chain
from loudar_jax.errors import UsageError

RATE = 48000


@pytest.fixture(scope="module")
def bursts():
    """Noise in syllables that fade, so that dynamics have something to do."""
    envelope = 10 ** (-3 * (np.arange(RATE) / RATE * 2 % 1))
    return (np.random.default_rng(0).normal(0, 0.2, RATE) * envelope).astype(np.float32)


def once(family, audio, strength, seed=0):
    return apply_steps(audio, RATE, [draw_step(family, audio, np.random.default_rng(seed), strength)])


def names(steps):
    return {step["effect"] for step in steps} - {"gain"}


@pytest.mark.parametrize("family", FAMILIES)
@given(
    length=st.integers(1, 3000),
    rate=st.sampled_from([4000, 22050, 44100, 192000]),
    scale=st.sampled_from([0, 1e-7, 0.3, 30000]),
    strength=st.floats(0, 1),
)
def test_any_clip_comes_back_finite_and_as_long(family, length, rate, scale, strength):
    rng = np.random.default_rng(length)
    dry = rng.normal(0, scale, length).astype(np.float32)
    dry.flags.writeable = False
    wet = apply_steps(dry, rate, [draw_step(family, dry, rng, strength)])
    assert (wet.shape, wet.dtype) == (dry.shape, np.float32)
    assert np.isfinite(wet).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_effects_are_aligned_and_grow_with_strength(family, bursts):
    lags = [np.argmax(signal.correlate(once(family, bursts, 0.4, seed), bursts)) - (RATE - 1) for seed in range(3)]
    # Only minimum-phase filters may delay, by a fraction of a millisecond.
    assert all(0 <= lag <= (16 if family in ("eq", "lowpass", "amp") else 0) for lag in lags), lags

    if family == "amp":  # white noise has no room for harmonics
        bursts = np.abs(bursts).reshape(100, -1).mean(1).repeat(RATE // 100) * np.sin(np.arange(RATE, dtype="f") / 20)

    def change(strength):
        spectrogram = lambda audio: np.log(signal.spectrogram(audio / audio.std())[2] + 1e-6)  # noqa: E731
        return sum(
            np.abs(spectrogram(once(family, bursts, strength, n)) - spectrogram(bursts)).mean() for n in range(3)
        )

    assert 0 < change(0.05) < change(0.95)


@pytest.mark.parametrize("family", FAMILIES)
def test_drawn_settings_are_within_the_limits_for_users(family, bursts):
    for seed, strength in enumerate(np.linspace(0, 1, 30).tolist()):
        step = draw_step(family, bursts[:100], np.random.default_rng(seed), strength)
        assert step.pop("effect") == family
        check_settings(step)


@pytest.mark.parametrize("instrument", ["voice", "guitar"])
def test_a_chain_keeps_the_level_and_replays_from_json(instrument, bursts):
    for seed in range(15):
        wet, steps = random_chain(bursts, RATE, np.random.default_rng(seed), instrument=instrument)
        np.testing.assert_array_equal(apply_steps(bursts, RATE, json.loads(json.dumps(steps))), wet)
        assert steps == random_chain(bursts, RATE, np.random.default_rng(seed), instrument=instrument)[1]
        assert loudest_rms(wet, RATE) == pytest.approx(loudest_rms(bursts, RATE), rel=0.2)
        assert not np.shares_memory(wet, bursts)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_input_level_does_not_matter(family, bursts):
    loud, quiet = once(family, bursts, 0.6), once(family, bursts / 256, 0.6)
    # The recorded bit depth is rounded, which moves the steps a little.
    assert np.std(256 * quiet - loud) < (0.1 if family == "crush" else 0.01) * np.std(loud)


def test_every_family_comes_up_and_a_share_is_untouched(bursts):
    rng = np.random.default_rng(0)
    chains = [random_chain(bursts[:200], 8000, rng)[1] for _ in range(600)]
    assert set().union(*map(names, chains)) == set(FAMILIES)
    assert np.mean([not steps for steps in chains]) == pytest.approx(0.1, abs=0.035)


@given(st.sets(st.sampled_from(FAMILIES), max_size=len(FAMILIES) - 1), st.integers(0, 1000))
def test_excluded_families_never_come_up(exclude, seed):
    _, steps = random_chain(np.ones(100), 8000, np.random.default_rng(seed), exclude, untouched=0)
    assert names(steps)
    assert not names(steps) & exclude


def test_a_misspelt_exclusion_is_refused(bursts):
    with pytest.raises(UsageError, match="reverb: no such effect family"):
        random_chain(bursts, RATE, np.random.default_rng(0), ["reverb"])


def test_effects_need_neither_jax_nor_pedalboard():
    check = "sys.exit(bool({'jax', 'pedalboard'} & set(sys.modules)))"
    code = f"import sys, loudar_jax.evaluation.datasets.degrade; {check}"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
