"""Vectors on disk, found by the audio's samples and the model's weights. Renaming a clip keeps its entry."""

import hashlib
from contextlib import suppress

import numpy as np

from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.embeddings.embedding import Embedding
from loudar_jax.files import atomic_file
from loudar_jax.priors.downloads import cache_folder

_FORMAT = 1


def cached_vector(embedding: Embedding, audio: np.ndarray, rate: int) -> np.ndarray:
    digest = hashlib.sha256(f"{embedding.fingerprint} {rate} {audio.shape} {audio.dtype}".encode())
    digest.update(np.ascontiguousarray(audio).data)
    key = digest.hexdigest()
    path = cache_folder() / f"embeddings-{_FORMAT}" / key[:2] / f"{key[2:]}.npy"
    # The cache only saves time: a damaged entry is computed again, and a read-only disk is no failure.
    with suppress(OSError, ValueError, EOFError):
        return np.load(path, allow_pickle=False)
    vector = embedding(audio, rate)
    if np.isfinite(vector).all():
        with suppress(LoudarError), atomic_file(path) as temporary:
            np.save(temporary, vector)
    return vector
