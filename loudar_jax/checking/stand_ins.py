"""Networks that need no download: random weights, and an M2L that compiles in a second."""

from typing import Any

import jax
import numpy as np

from loudar_jax.codecs.m2l.sizes import Sizes

# Its hop and channels are the real one's.
TINY_M2L = Sizes(
    stft_hop=2048,
    base_width=4,
    multipliers=(1, 1),
    pyramid_blocks=(1, 1),
    pyramid_attention=(0, 0),
    unet_blocks=(1, 1),
    unet_attention=(0, 0),
    frequency_only=(0,),
    bottleneck_width=8,
    bottleneck_blocks=0,
    embedding_width=4,
)


def random_params(shapes: Any, seed: int = 0) -> Any:
    """Draw weights that are never zero or one, scaled to keep the activations near unit size."""
    rng = np.random.default_rng(seed)

    def draw(path: Any, leaf: Any) -> np.ndarray:
        noise = rng.standard_normal(leaf.shape, np.float32)
        if leaf.ndim > 1:
            return noise * np.float32(np.prod(leaf.shape[:-1]) ** -0.5)
        return 0.1 * noise + (path[-1].key != "bias")

    return jax.tree.map_with_path(draw, shapes)
