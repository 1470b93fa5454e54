import runpy

import numpy as np
import pystoi
import pytest
import soxr

from loudar_jax.audio.synth import sung_phrase
from loudar_jax.errors import UsageError
from loudar_jax.evaluation import metrics
from loudar_jax.evaluation.columns import MEL
from loudar_jax.evaluation.comparing import compare_folders
from loudar_jax.evaluation.intervals import draw_counts, estimate

CLEAN = sung_phrase(1, metrics.RATE, 0)
NOISE = np.random.default_rng(0).standard_normal(len(CLEAN)).astype(np.float32)


@pytest.mark.parametrize("distance", [metrics.mel_distance, metrics.stft_distance])
def test_a_distance_grows_with_noise_and_ignores_level(distance):
    little, much = distance(CLEAN, CLEAN + 0.003 * NOISE), distance(CLEAN, CLEAN + 0.03 * NOISE)
    assert distance(CLEAN, 0.1 * CLEAN) == pytest.approx(0, abs=1e-3)
    assert 0.01 < little < much
    assert distance(CLEAN, 7 * (CLEAN + 0.03 * NOISE)) == pytest.approx(much, rel=1e-4)
    assert little < distance(CLEAN, 0 * CLEAN) < np.inf


def test_the_mel_distance_takes_any_rate_and_channels():
    noisy = CLEAN + 0.01 * NOISE
    clean, left, right = (soxr.resample(audio, 48_000, 96_000) for audio in (CLEAN, noisy + NOISE, noisy - NOISE))
    expected = metrics.mel_distance(CLEAN, noisy)
    assert metrics.mel_distance(clean, np.stack([left, right], axis=1), 96_000) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CLEAN, CLEAN[1:]), "common part"),
        ((CLEAN[None], CLEAN[None]), r"clean: has the shape \(1, 48000\)"),
        (([], []), "has the shape"),
        ((CLEAN, np.nan * CLEAN), "estimate: has samples that are NaN"),
        ((0 * CLEAN, CLEAN), "is silent"),
        ((CLEAN, CLEAN, 0), "rate: expected"),
    ],
)
def test_the_mel_distance_refuses_what_has_none(arguments, message):
    with pytest.raises(UsageError, match=message):
        metrics.mel_distance(*arguments)


def test_si_sdr_by_hand():
    clean = np.array([1.0, 0])
    assert metrics.si_sdr(clean, np.array([-5, 0.5])) == pytest.approx(20)
    assert metrics.si_sdr(clean, 3 * clean) == 60
    assert metrics.si_sdr(clean, 0 * clean) == -60


@pytest.mark.parametrize(("other", "expected"), [([2, 0], 0), ([0, 3], 1), ([-1, 0], 2), ([3, 4], 0.4), ([0, 0], 1)])
def test_cosine_distance_by_hand(other, expected):
    assert metrics.cosine_distance(np.array([1, 0]), np.array(other)) == pytest.approx(expected)


@pytest.mark.parametrize("condition", ["voice/diffvox", "voice/gsm", "guitar/amp"])
def test_files_score_as_the_yardstick_defines(shared, tmp_path, condition):
    oracle = runpy.run_path(str(shared / "yardstick/score.py"))
    wet = sorted((shared / "yardstick" / condition).iterdir())[1]
    dry = wet.parent.parent / "dry" / wet.name
    (tmp_path / wet.name).symlink_to(wet)
    mel, si_sdr = compare_folders(dry.parent, [f"wet={tmp_path}"], metrics=["mel,si-sdr"]).per_clip["wet"].items()
    pair = oracle["read"](dry), oracle["read"](wet)
    assert mel == (MEL, [pytest.approx(oracle["distance"](*pair), abs=1e-4)])
    assert si_sdr[1] == [pytest.approx(oracle["si_sdr"](*pair), abs=1e-4)]


@pytest.mark.slow
def test_stft_distance_is_that_of_auraloss():
    torch, auraloss = pytest.importorskip("torch"), pytest.importorskip("auraloss")
    clean, noisy = (0.1 * x / np.sqrt(np.mean(x**2)) for x in (CLEAN, CLEAN + 0.01 * NOISE))
    expected = auraloss.freq.MultiResolutionSTFTLoss()(*(torch.from_numpy(x)[None, None] for x in (noisy, clean)))
    assert metrics.stft_distance(clean, noisy) == pytest.approx(float(expected), rel=1e-4)


def test_the_interval_of_a_mean_is_two_standard_errors_wide():
    values = np.random.default_rng(0).standard_normal(400)
    value, low, high = estimate(draw_counts(400, seed=0) @ values / 400)
    assert value == pytest.approx(values.mean())
    assert (value - low, high - value) == pytest.approx([1.96 * values.std() / 20] * 2, rel=0.12)


def test_one_item_has_no_interval():
    assert estimate(draw_counts(1, seed=0) @ [3.0]) == (3, None, None)


def test_a_channel_that_is_wired_backwards_does_not_cancel_the_other():
    assert metrics.mel_distance(CLEAN, np.stack([CLEAN, -CLEAN], axis=1)) == pytest.approx(0, abs=1e-4)


def test_estoi_is_pystois_and_repeats_on_a_gated_output():
    phrase = sung_phrase(2.0)
    noisy = phrase + np.float32(0.03 * np.random.default_rng(0).standard_normal(len(phrase)))
    assert metrics.estoi(phrase, 0.01 * noisy) == pytest.approx(pystoi.stoi(phrase, noisy, 48_000, True), abs=1e-4)
    gated, before = phrase * (np.arange(len(phrase)) < 40_000), np.random.get_state()[1].copy()
    score = metrics.estoi(phrase, gated)
    np.testing.assert_array_equal(np.random.get_state()[1], before)
    np.random.random()
    assert metrics.estoi(phrase, gated) == score < 0.6
    assert np.isnan(metrics.estoi(phrase[9600:12_000], phrase[9600:12_000]))
