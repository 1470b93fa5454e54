"""The default batch size, on stand-ins for accelerators."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.codecs.m2l import codec as m2l
from loudar_jax.codecs.m2l.sizes import Sizes
from loudar_jax.priors.parsing import parse
from loudar_jax.priors.recipes import new_spec
from loudar_jax.restoration.refining.batching import default_batch_size, fixed_bytes, segment_bytes


def paper_prior():
    """At full size. Its weights take no memory."""
    spec = new_spec(kind="diffusion", codec="m2l", network={"width": 512, "depth": 16, "heads": 16, "frames": 128})
    shapes = {"network": parse(spec).weight_shapes()["network"]}, m2l.parameter_shapes(Sizes())
    weights, params = jax.tree.map(lambda leaf: np.broadcast_to(np.float32(0), leaf.shape), shapes)
    return lj.Prior({**spec, "precision": "float32"}, weights, m2l.M2LCodec(params))


def device(platform, gigabytes=None):
    stats = gigabytes and {"bytes_limit": gigabytes * 1e9}
    return SimpleNamespace(platform=platform, memory_stats=lambda: stats)


def test_the_batch_grows_with_memory():
    prior = paper_prior()
    sizes = {gigabytes: default_batch_size(prior, [device("gpu", gigabytes)]) for gigabytes in (2, 8, 16, 80)}
    assert sizes == {2: 1, 8: 4, 16: 32, 80: 64}
    # By hand: twice 500 MB of weights and 4.1 GB for the decoder, and 238 MB for each segment.
    assert (fixed_bytes(prior), segment_bytes(prior)) == pytest.approx((5.1e9, 238e6), rel=0.02)
    assert default_batch_size(prior, [device("tpu", 16)] * 4) == 4 * 32
    assert default_batch_size(prior, [device("gpu")]) == 1


def test_cpu_devices_take_one_mel_segment_each_and_share_one_of_m2l():
    assert default_batch_size(lj.load_prior("voice"), [device("cpu")] * 4) == 4
    assert default_batch_size(paper_prior(), [device("cpu")] * 4) == 1


@pytest.mark.slow
@pytest.mark.parametrize("make", [paper_prior, lambda: lj.load_prior("voice").with_settings({"precision": "float32"})])
def test_the_estimate_bounds_what_the_compiler_allots(make):
    prior, batch = make(), 4
    z_y = jnp.zeros((batch, prior.spec["segment"]["frames"], prior.codec.channels))
    restore = jax.jit(lambda estimate, z_y: jax.vmap(estimate, (None, 0))(jax.random.key(0), z_y).z0)
    allotted = restore.lower(prior.estimate, z_y).compile().memory_analysis().temp_size_in_bytes
    weights = sum(leaf.nbytes for leaf in jax.tree.leaves(prior.weights))
    assert 0.2 < allotted / (batch * segment_bytes(prior) + weights) < 1
