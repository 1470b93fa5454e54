"""Read a signal through a delay that moves, by Lagrange interpolation."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum

_NODES = np.arange(-2, 4)


class Reader(NamedTuple):
    starts: Array  # (samples,)
    weights: Array  # (nodes, samples)

    def __call__(self, signal: Array) -> Array:
        padded = jnp.pad(signal, (len(_NODES), len(_NODES)))
        taps = (
            self.weights[k] * padded.at[self.starts + k].get(mode="clip", wrap_negative_indices=False)
            for k in range(len(_NODES))
        )
        return reduce(jnp.add, taps)


def reader(delay: Array) -> Reader:
    """`delay` is in samples, at each sample."""
    whole = jnp.ceil(delay)
    return Reader(
        jnp.arange(len(delay)) - whole.astype(int) + _NODES[0] + len(_NODES), _lagrange(_NODES, whole - delay)
    )


def between_knots(track: Array, hop: int) -> Array:
    """A cubic through a track that has a knot every `hop` samples."""
    padded = jnp.pad(track, (1, 2), mode="edge")
    knots = jnp.stack([padded[k : k + len(track)] for k in range(4)], axis=1)
    return einsum("tk,kh->th", knots, _lagrange(np.arange(-1, 3), np.arange(hop, dtype=np.float32) / hop)).ravel()


def _lagrange(nodes: np.ndarray, at: Array | np.ndarray) -> Array:
    terms = ([(at - other) / float(node - other) for other in nodes if other != node] for node in nodes)
    return jnp.stack([reduce(jnp.multiply, factors) for factors in terms])
