"""The full-size programs lower for accelerators that this machine need not have. Nothing is compiled or run."""

import re

import jax
import jax.numpy as jnp
import pytest
from jax.tree_util import Partial

from loudar_jax.codecs.m2l import codec as m2l
from loudar_jax.codecs.m2l.sizes import Sizes
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import FlowDenoiser, parameter_shapes
from loudar_jax.sampling.loop import restore_latent

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("precision", ["float32", "bfloat16"])]

KEYS = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), 8))


def check_lowering(function, precision, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["tpu", "cuda"])(*arguments).mlir_module()
    assert not re.search(r"[<x]f64>|custom_call @\w*callback", text)
    # An accelerator rounds float32 operands unless it is told not to.
    exact = ["HIGHEST" in product for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)]
    assert any(exact)
    assert all(exact) == (precision == "float32")


def test_the_sampler(precision):
    network = DiT(precision=precision)
    denoise = Partial(FlowDenoiser(network, 128), parameter_shapes(network, 64, False))
    z_y = jax.ShapeDtypeStruct((8, 128, 64), jnp.float32)
    check_lowering(jax.vmap(restore_latent, (0, 0, None)), precision, KEYS, z_y, denoise)


def test_m2l(precision):
    codec = m2l.M2LCodec(m2l.parameter_shapes(Sizes()), precision=precision)
    clips = jax.ShapeDtypeStruct((8, 526_080), jnp.float32)

    def round_trip(key, mono, codec):
        return codec.decode(codec.encode(mono), key, mono)

    check_lowering(jax.vmap(round_trip, (0, 0, None)), precision, KEYS, clips, codec)
