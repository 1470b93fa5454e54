"""Percentile bootstrap intervals, at 95%."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

RESAMPLES = 1000


class Bounded(NamedTuple):
    """A figure and its interval. What too few clips cannot give is None."""

    value: float | None
    low: float | None = None
    high: float | None = None

    def excludes_zero(self) -> bool:
        return self.low is not None and self.high is not None and (self.low > 0 or self.high < 0)


def draw_counts(items: int, seed: int | Sequence[int]) -> np.ndarray:
    """(1 + RESAMPLES, items): how often each item is drawn. Row 0 is the sample itself.

    Sharing these between systems makes their differences paired.
    """
    draws = np.random.default_rng(seed).multinomial(items, np.full(items, 1 / items), RESAMPLES if items > 1 else 0)
    return np.vstack([np.ones(items), draws])


def resampled_mean(counts: np.ndarray, values: Sequence[float]) -> np.ndarray:
    """The mean under each row of `draw_counts`, over the values that are not NaN."""
    with np.errstate(invalid="ignore"):
        return counts @ np.nan_to_num(values) / (counts @ np.isfinite(values))


def estimate(statistics: np.ndarray) -> Bounded:
    """Summarise a statistic that was computed on each row of `draw_counts`, ignoring draws where it is NaN."""
    value, resampled = statistics[0], statistics[1:][np.isfinite(statistics[1:])]
    if not np.isfinite(value):
        return Bounded(None)
    if not resampled.size:
        return Bounded(float(value))
    low, high = np.percentile(resampled, [2.5, 97.5])
    return Bounded(float(value), float(low), float(high))
