"""Linear interpolation as a matrix, so that it and its transpose are one product each."""

import numpy as np


def triangles(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(centres, points). Each row peaks at its centre and falls to 0 at its neighbours; the outer two stay at 1."""
    return np.stack([np.interp(points, centres, row) for row in np.eye(len(centres))]).astype(np.float32)


def nearness(count: int, reach: int) -> np.ndarray:
    """(count, count). `reach` on the diagonal, and one less with each step away from it, down to 0."""
    return np.maximum(reach - np.abs(np.subtract.outer(np.arange(count), np.arange(count))), 0)
