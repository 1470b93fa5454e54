import jax
import jax.numpy as jnp
import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.codecs.mel import MelCodec
from loudar_jax.operators.spectral import FIRST_ECHO, FRAME_SECONDS, LAST_ECHO, describe

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
KEY, CODEC = jax.random.key(0), MelCodec()
Z = np.random.default_rng(0).normal(size=(120, 128)).astype(np.float32)
every_operator = pytest.mark.parametrize("operator", [lj.low_rank(), lj.spectral()], ids=["low_rank", "spectral"])


@every_operator
def test_it_is_causal_and_has_memory(operator):
    params, changed = jax.jit(operator.init)(KEY, Z), Z.copy()
    changed[50] += 1
    apply = jax.jit(operator.apply)
    moved = np.abs(apply(params, changed) - apply(params, Z)).max(axis=1)
    assert not moved[:50].any()
    assert moved[50:53].all()


@every_operator
def test_every_parameter_has_a_gradient_at_the_start(operator):
    grads = jax.jit(lambda: jax.grad(lambda params: jnp.sum(operator.apply(params, Z) ** 2))(operator.init(KEY, Z)))()
    assert all(np.isfinite(grad).all() and np.any(grad) for grad in jax.tree.leaves(grads))


def test_the_low_rank_operator_has_the_papers_size_and_starts_near_the_identity():
    operator, z = lj.low_rank(), Z[:, :64]
    params = jax.jit(operator.init)(KEY, z)
    assert sum(leaf.size for leaf in jax.tree.leaves(params)) == 9408
    assert np.std(jax.jit(operator.apply)(params, z) - z) < 0.03


def test_the_decays_own_derivative_matches_a_finite_difference():
    operator = lj.spectral()
    params = operator.init(KEY, Z)
    total = jax.jit(lambda decay: jnp.mean(operator.apply({**params, "decay": decay}, Z)))
    assert float(jax.jit(jax.grad(total))(0.5)) == pytest.approx(float(total(0.52) - total(0.48)) / 0.04, rel=0.01)


def response(**changes):
    """The spectral operator's description and its answer, in power, to one loud frame. Unnamed effects are off."""
    params = jax.tree.map(np.array, lj.spectral().init(KEY, Z))
    off = {name: params[name] - 30 for name in ("spread", "reverb", "noise", "echoes")}
    params |= off | changes
    impulse = np.zeros_like(Z)
    impulse[10] = 1
    answer = jax.jit(lambda: CODEC.to_power(lj.spectral().apply(params, CODEC.to_latent(impulse))))()
    return describe(params), np.asarray(answer)[10:, 0]


@pytest.mark.parametrize("lag", [FIRST_ECHO, 37, LAST_ECHO])
def test_an_echo_lands_where_it_is_described(lag):
    effect, power = response(echoes=np.where(np.arange(FIRST_ECHO, LAST_ECHO + 1) == lag, 2.0, -30.0))
    assert np.flatnonzero(power > 1e-6).tolist() == [0, lag]
    assert effect["echo_seconds"][effect["echo_db"].argmax()] == pytest.approx(lag * FRAME_SECONDS)
    assert effect["echo_db"].max() == pytest.approx(10 * np.log10(power[lag] / power[0]), abs=0.01)


def test_the_reverb_has_the_level_and_decay_that_are_described():
    effect, power = response(reverb=np.float32(0.5))
    assert effect["reverb_db"][0] == pytest.approx(10 * np.log10(power[1:].sum() / power[0]), abs=0.05)
    fall_db = 10 * np.log10(power[5] / power[25])
    assert effect["decay_seconds"][0] == pytest.approx(20 * FRAME_SECONDS * 60 / fall_db, rel=0.01)
