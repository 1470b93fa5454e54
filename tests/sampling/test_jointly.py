"""What researchers reach for: a pooled M-step, records, traced settings, and guards against idle keywords."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import loudar_jax as lj
from loudar_jax.models.estimators import mirrored_into_padding
from tests.tiny_priors import tiny_prior

KEY = jax.random.key(0)
OFFSET = lj.Operator(lambda key, z_y: jnp.zeros(()), lambda offset, z: z + offset)
Z_Y = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
SHORT = {"steps": 5, "inner_steps": 2, "sigma_max": 3.0, "sigma_min": 0.1}


def gaussian(z, sigma):
    return z / (1 + sigma**2)


def squared(prediction, z_y):
    return jnp.sum((prediction - z_y) ** 2)


def test_clips_share_the_operator_that_suits_their_valid_frames():
    z_ys, valid = np.stack([0 * Z_Y + 1, 0 * Z_Y + 4]), [[1] * 6, [1, 1, 1, 0, 0, 0]]
    optimizer = optax.partition({"a": optax.sgd(0.01), "b": optax.set_to_zero()}, {"operator": "a", "residual": "b"})
    settings = {"operator": OFFSET, "optimizer": optimizer, "loss": squared, "valid": valid, "steps": 20}
    fit = jax.jit(lambda z_ys: lj.restore_jointly(KEY, z_ys, lambda z, sigma: 0 * z, **settings))(z_ys)
    assert fit.operator_params == pytest.approx((6 * 1 + 3 * 4) / 9, abs=1e-4)
    assert (fit.z0.shape, fit.residual.shape, fit.trace.loss.shape) == (z_ys.shape, z_ys.shape, (2, 20))


def test_each_clip_has_its_own_residual_and_its_own_noise():
    fit = lj.restore_jointly(KEY, np.stack([Z_Y + 9, Z_Y + 9, Z_Y - 9]), gaussian, learning_rate=0.01, **SHORT)
    assert np.sign(fit.residual.mean(axis=(1, 2))).tolist() == [1, 1, -1]
    assert np.abs(fit.z0[0] - fit.z0[1]).mean() > 0.1


def test_the_record_shows_that_the_m_step_waits_for_its_level():
    def record(state, info):
        return state.operator_params

    settings = {"operator": OFFSET, "sigmas": [3.0, 2.0, 1.0, 0.5], "fit_below": 1.0}
    fit = lj.restore_latent(KEY, Z_Y + 5, gaussian, record=record, **settings)
    assert (fit.trace > 0).tolist() == [False, False, True, True]
    assert fit.trace[-1] == fit.operator_params


@pytest.mark.parametrize(
    "settings",
    [
        lambda x: {"learning_rate": x},
        lambda x: {"zeta": lambda sigma: x * sigma},
        lambda x: {"solver": lj.solvers.daps(noise=x)},
        lambda x: {"solver": lj.solvers.diffpir(noise=x, fresh=x)},
        lambda x: {"solver": lj.solvers.red_diff(weight=x)},
    ],
)
def test_a_sweep_is_one_vmap(settings):
    def restore(x):
        return lj.restore_latent(KEY, Z_Y, gaussian, operator=OFFSET, **SHORT, **settings(x)).z0

    low, high = jax.vmap(restore)(jnp.array([0.1, 0.8]))
    np.testing.assert_allclose(high, restore(0.8), atol=1e-4)
    assert np.abs(low - high).max() > 1e-3


@pytest.mark.parametrize(
    ("settings", "mistake"),
    [
        ({"solver": lj.solvers.daps(), "zeta": 9.0}, "zeta: would do nothing"),
        ({"sigmas": [2.0, 1.0], "steps": 9}, "steps: would do nothing"),
        ({"optimizer": optax.sgd(1), "learning_rate": 1}, "learning_rate"),
        ({"zeta": np.ones(4), "steps": 4}, "zeta: expected one number"),
        ({"valid": [1, 0]}, "valid: expected a mask"),
    ],
)
def test_a_mistake_is_named(settings, mistake):
    with pytest.raises(lj.UsageError, match=mistake):
        lj.restore_latent(KEY, Z_Y, gaussian, **settings)


def test_a_priors_settings_pass_whole_but_an_idle_change_is_refused_in_any_order():
    prior, daps = tiny_prior(), lj.solvers.daps()
    lj.init(KEY, np.zeros((4, 128)), **prior.sampler | {"solver": daps})
    for one, other in [({"zeta": 0.1}, {"solver": daps}), ({"steps": 3}, {"sigmas": [2.0, 1.0]})]:
        for first, second in (one, other), (other, one):
            with pytest.raises(lj.UsageError, match="would do nothing"):
                prior.with_sampler(**first).with_sampler(**second)


def test_a_solver_that_is_chosen_by_name_brings_its_schedule():
    sampler = tiny_prior().with_settings({"sampler.solver": "daps", "sampler.steps": 7}).sampler
    assert (sampler["steps"], sampler["inner_steps"], sampler["sigma_min"]) == (7, 30, 0.05)


def test_a_step_past_the_last_level_changes_nothing():
    state, states = lj.init(KEY, Z_Y, steps=1), []
    for _ in range(2):
        states.append(state := lj.step(state, Z_Y, gaussian, steps=1)[0])
    np.testing.assert_array_equal(states[0].z0, states[1].z0)
    assert np.isfinite(states[1].z).all()


def test_padding_anywhere_is_filled_from_valid_frames():
    filled = [
        mirrored_into_padding(jnp.arange(7), jnp.array(x)) for x in ([1, 1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 0, 1, 1])
    ]
    assert filled[0].tolist() == [0, 1, 2, 1, 0, 1, 2]
    assert set(filled[1].tolist()) == {2, 3, 5, 6}
    assert filled[1][np.array([2, 3, 5, 6])].tolist() == [2, 3, 5, 6]
