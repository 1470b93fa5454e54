"""The default embedding, which needs no weights: how loud each band is, and how its level moves."""

import numpy as np

from loudar_jax.evaluation.embeddings.embedding import Embedding
from loudar_jax.evaluation.metrics import RATE, mel_levels

_BANDS, _RANGE_DB = 32, 70
_LAGS = (1, 4, 16)  # 16, 64 and 256 ms: attacks, decays, and the gaps that reverb and echoes fill


def _embed(audio: np.ndarray) -> np.ndarray:
    power = 10 ** (mel_levels(audio[0]) / 10)
    levels = 10 * np.log10(power.reshape(len(power), _BANDS, -1).sum(axis=2))
    levels = np.maximum(levels - levels.max(), -_RANGE_DB)
    spectrum = levels.mean(axis=0)
    statistics = [spectrum - spectrum.mean(), levels.std(axis=0)]
    for lag in _LAGS:
        change = levels[lag:] - levels[:-lag]
        rises_and_falls = np.maximum(change, 0), np.minimum(change, 0)
        statistics += [np.sqrt(np.mean(part**2, axis=0)) for part in rises_and_falls]
    return np.concatenate(statistics)


MEL_STATS = Embedding("mel-stats", "mel-stats 1", RATE, _embed)
