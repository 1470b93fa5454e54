"""An M2L with random weights that compiles in a second. Its hop and channels are the real one's."""

import jax
import numpy as np

from loudar_jax.codecs.m2l.codec import M2LCodec, parameter_shapes
from loudar_jax.codecs.m2l.sizes import Sizes

TINY = Sizes(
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


def random_params(shapes, seed=0):
    """No weight is zero or one, and activations stay near unit size."""
    rng = np.random.default_rng(seed)

    def draw(path, leaf):
        noise = rng.standard_normal(leaf.shape, np.float32)
        if leaf.ndim > 1:
            return noise * np.float32(np.prod(leaf.shape[:-1]) ** -0.5)
        return 0.1 * noise + (path[-1].key != "bias")

    return jax.tree.map_with_path(draw, shapes)


def tiny_m2l(name="m2l", seed=0, sizes=TINY):
    """After `save_codec(tiny_m2l(), folder)`, the folder serves as `source=`, as `--codec`, and in a prior."""
    return M2LCodec(random_params(parameter_shapes(sizes), seed), name, sizes)
