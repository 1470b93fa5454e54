import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from beartype import beartype
from hypothesis import given
from hypothesis import strategies as st
from jaxtyping import jaxtyped

from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import FlowDenoiser, parameter_shapes, plan_tiles, tiled
from loudar_jax.models.objectives import diffusion_loss

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
RNG = np.random.default_rng(0)
Z0 = RNG.normal(size=(12, 8)).astype(np.float32)


class Perfect:
    """The ideal network for a corpus of one latent."""

    def apply(self, variables, x, t):
        noise = (x - (1 - t) * Z0) / t
        return noise - Z0


def random_params(network):
    shapes = parameter_shapes(network, network.channels, conditional=False)
    return jax.tree.map(lambda leaf: 0.1 * RNG.normal(size=leaf.shape).astype(np.float32), shapes)


def test_the_papers_size():
    assert sum(leaf.size for leaf in jax.tree.leaves(parameter_shapes(DiT(), 64, conditional=False))) == 67_667_072


def test_the_loss_and_the_denoiser_agree_on_signs():
    assert diffusion_loss(Perfect(), None, jax.random.key(0), Z0, None, 0.4) < 1e-9
    noisy = Z0 + 2.5 * RNG.normal(size=Z0.shape).astype(np.float32)
    np.testing.assert_allclose(FlowDenoiser(Perfect())(None, noisy, 2.5), Z0, atol=1e-5)
    assert not np.allclose(FlowDenoiser(Perfect(), sign=1)(None, noisy, 2.5), Z0, atol=0.5)


def test_the_annotated_shapes_hold():
    network = DiT(8, 32, 1, 2)
    checked = jaxtyped(typechecker=beartype)(DiT.__call__)
    run = lambda params, x: network.apply({"params": params}, x, 0.5, method=checked)  # noqa: E731
    assert jax.eval_shape(run, random_params(network), jnp.asarray(Z0)).shape == Z0.shape


def test_bfloat16_follows_float32_in_value_and_gradient():
    params = random_params(DiT(8, 32, 1, 2))

    def value_and_gradient(precision):
        network = DiT(8, 32, 1, 2, precision)
        loss = lambda params, x: jnp.sum(network.apply({"params": params}, x, 0.5) ** 2)  # noqa: E731
        value, (for_params, for_x) = jax.jit(jax.value_and_grad(loss, (0, 1)))(params, Z0)
        return value, for_x, for_params["block_0"]["expand"]["kernel"]

    for exact, narrow in zip(value_and_gradient("float32"), value_and_gradient("bfloat16"), strict=True):
        assert narrow.dtype == np.float32
        assert 0 < np.linalg.norm(narrow - exact) < 0.02 * np.linalg.norm(exact)


@given(st.integers(1, 200), st.integers(1, 2000))
def test_tiles_cover_everything_and_overlap(trained, total):
    starts, frames = plan_tiles(total, trained)
    assert (starts[0], starts[-1] + frames) == (0, total)
    assert frames <= trained * 9 / 8
    assert all(0 < stride <= frames - trained // 8 for stride in np.diff(starts))


def test_tiling_leaves_a_framewise_function_alone():
    def function(x, condition):
        assert len(x) == 4
        return 2 * x + condition

    np.testing.assert_allclose(jax.jit(lambda: tiled(function, 5, Z0, Z0**2))(), 2 * Z0 + Z0**2, atol=1e-5)


def test_no_kernel_of_the_backward_pass_grows_with_the_depth():
    def most_operands(depth):
        network = DiT(8, 32, depth, 1)
        gradient = jax.jit(jax.grad(lambda params: jnp.sum(network.apply({"params": params}, Z0, 0.5) ** 2)))
        program = gradient.lower(parameter_shapes(network, 8, conditional=False)).compile().as_text()
        return max(operands.count("%") for operands in re.findall(r" fusion\((.*?)\), kind", program))

    assert most_operands(4) == most_operands(2)
