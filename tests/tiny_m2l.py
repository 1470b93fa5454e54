"""An M2L with random weights that compiles in a second. Its hop and channels are the real one's."""

from loudar_jax.checking.trials import TINY_M2L as TINY
from loudar_jax.checking.trials import random_params
from loudar_jax.codecs.m2l.codec import M2LCodec, parameter_shapes


def tiny_m2l(name="m2l", seed=0, sizes=TINY):
    """After `save_codec(tiny_m2l(), folder)`, the folder serves as `source=`, as `--codec`, and in a prior."""
    return M2LCodec(random_params(parameter_shapes(sizes), seed), name, sizes)
