"""A plugin with one part of each role, as a researcher would write it."""

import flax.linen as nn
import jax.numpy as jnp
from flax import struct

import loudar_jax as lj


def make_offset(start=0.0):
    return lj.Operator(lambda key, z_y: jnp.float32(start), lambda offset, z: z + offset)


def make_shortcut(share=1.0):
    """Takes that share of the operator's offset off the recording, whatever the prior says."""

    def step(state, level, m_step):
        state, estimate = m_step(state, level.denoise(state.z, level.sigma), state.z, level.sigma)
        return state, estimate._replace(z0=estimate.z_y - share * state.operator_params)

    return lj.Solver(lambda state, clean: state, step)


class Perceptron(nn.Module):
    channels: int
    hidden: int = 5

    @nn.compact
    def __call__(self, x, t):
        return nn.Dense(self.channels)(nn.tanh(nn.Dense(self.hidden)(x) + t))


class Blocks(lj.Codec):
    """The waveform itself, in frames."""

    hop: int = struct.field(pytree_node=False, default=16)
    name = "blocks"
    channels = property(lambda self: self.hop)

    def samples_for(self, frames):
        return frames * self.hop

    def encode(self, mono):
        return 8 * jnp.reshape(mono, (-1, self.hop))

    def decode(self, z, key, reference=None):
        return z.ravel() / 8


lj.register("operator", "offset", make_offset)
lj.register("solver", "shortcut", make_shortcut)
lj.register("guidance", "none", lambda estimate, pullback: jnp.zeros_like(estimate.z0))
lj.register("network", "perceptron", Perceptron)
lj.register("codec", "blocks", Blocks)
