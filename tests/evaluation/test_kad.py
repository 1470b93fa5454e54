import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from loudar_jax.errors import UsageError
from loudar_jax.evaluation import kad as module
from loudar_jax.evaluation.intervals import draw_counts, estimate
from loudar_jax.evaluation.kad import kad, median_distance, resampled_kad

X = np.array([(0, 0), (1, 0), (0, 2), (3, 1)])
Y = np.array([(4, 4), (6, 4), (4, 9), (1, 7)])


@pytest.mark.parametrize("cells", [1, 12, 10**6])
def test_the_test_vector_in_blocks_of_any_size(cells, monkeypatch):
    monkeypatch.setattr(module, "_CELLS_AT_ONCE", cells)
    assert median_distance(X) == pytest.approx(2.236068)
    assert kad(X, Y) == pytest.approx(68.2719, abs=5e-5)
    assert kad(X, Y, median_distance(Y)) == pytest.approx(75.1170, abs=5e-5)
    assert kad(X + 1e8, Y + 1e8) == pytest.approx(68.2719, abs=5e-5)
    assert resampled_kad(X, Y, np.ones((1, 4)), median_distance(X)) == pytest.approx([68.2719], abs=5e-5)


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=2, max_size=20))
def test_the_median_is_the_lower_middle_distance(points):
    distances = np.sort(pdist(points))
    assert median_distance(np.array(points)) == pytest.approx(distances[(len(distances) - 1) // 2], abs=1e-6)


def test_sets_of_unequal_size():
    def mean_kernel(distances):
        return np.exp(-(distances**2) / 10).mean()

    expected = mean_kernel(pdist(X)) + mean_kernel(pdist(Y[:3])) - 2 * mean_kernel(cdist(X, Y[:3]))
    assert kad(X, Y[:3]) == pytest.approx(100 * expected)


def test_resampling_is_centred_on_the_figure():
    rng = np.random.default_rng(0)
    clean = rng.standard_normal((30, 16))
    outputs = clean + 0.3 + 0.2 * rng.standard_normal(clean.shape)
    draws = resampled_kad(clean, outputs, draw_counts(30, seed=0), median_distance(clean))
    value, low, high = estimate(draws)
    assert low < value < high
    assert abs(draws.mean() - value) < 0.05 * (high - low)


@pytest.mark.parametrize("other", [Y[:1], Y[:, :1], Y[0], Y * np.nan])
def test_unusable_sets_are_refused(other):
    with pytest.raises(UsageError, match="KAD needs"):
        kad(X, other)


@pytest.mark.slow
def test_ten_thousand_clips_a_side_need_little_memory():
    x, y = np.random.default_rng(0).standard_normal((2, 10_000, 32), np.float32)
    tracemalloc.start()
    try:
        value, peak = kad(x, y), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert abs(value) < 0.02
    assert peak < 300e6
