"""Each solver on a Gaussian prior and a known linear operator, against the closed form of what it should reach."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import loudar_jax as lj
from loudar_jax.models.dit import DiT
from loudar_jax.models.estimators import FlowDenoiser, parameter_shapes
from tests.tiny_m2l import random_params

pytestmark = pytest.mark.usefixtures("no_rank_promotion")

KEY, STD, FRAMES = jax.random.key(0), 0.8, 4000
A = np.array([[1.0, 0.3, 0.0], [-0.2, 0.6, 0.1], [0.0, 0.2, 0.4]], np.float32)  # not symmetric, so a transpose shows
Y, EYE = np.array([1.0, -0.8, 0.6], np.float32), np.eye(3)
KNOWN = {"operator": lj.Operator(lambda key, z_y: (), lambda params, z: z @ A.T), "inner_steps": 0}
SOLVERS = pytest.mark.parametrize("name", lj.solvers.__all__)


def gaussian(z, sigma):
    return STD**2 / (STD**2 + sigma**2) * z


def solve(solver, **settings):
    """Every frame is the same problem, so the frames are samples of its answer."""
    z_y = np.tile(Y, (FRAMES, 1))
    return np.asarray(jax.jit(lambda: lj.restore_latent(KEY, z_y, gaussian, solver=solver, **KNOWN, **settings).z0)())


def ridge(weight):
    return np.linalg.solve(A.T @ A + weight * EYE, A.T @ Y)


def test_diffpir_settles_at_the_mode_under_the_prior_widened_by_its_level():
    z0 = solve(lj.solvers.diffpir(noise=0.5), sigmas=np.full(200, 0.4))
    np.testing.assert_allclose(z0.mean(axis=0), ridge(0.5**2 / (STD**2 + 0.4**2)), atol=0.02)


def test_diffpir_without_fresh_noise_takes_the_papers_steps():
    sigmas, solver = np.array([2.0, 1.0, 0.5]), lj.solvers.diffpir(noise=0.5, fresh=0.0)
    z = np.asarray(lj.init(KEY, np.tile(Y, (FRAMES, 1)), sigmas=sigmas, **KNOWN).z)
    for sigma, following in zip(sigmas, [*sigmas[1:], 0], strict=True):
        rho = (0.5 / sigma) ** 2
        x = np.linalg.solve(A.T @ A + rho * EYE, (A.T @ Y)[:, None] + rho * gaussian(z, sigma).T).T
        z = x + following * (z - x) / sigma
    np.testing.assert_allclose(solve(solver, sigmas=sigmas), x, atol=2e-3)


def test_daps_has_the_mean_and_covariance_of_its_gaussian_chain():
    sigmas, noise = np.geomspace(3, 0.1, 25), 0.4
    mean, covariance = np.zeros(3), np.zeros((3, 3))
    for sigma in sigmas:
        ode = (1 + gaussian(1, sigma)) / 2 * gaussian(1, sigma / 2)  # two Euler steps
        spread = np.linalg.inv(EYE / sigma**2 + A.T @ A / noise**2)
        carried = spread * ode / sigma**2
        mean = carried @ mean + spread @ A.T @ Y / noise**2
        covariance = carried @ (covariance + sigma**2 * EYE) @ carried.T + spread
    z0 = solve(lj.solvers.daps(noise=noise, ode_steps=2, langevin_steps=300, step_size=0.06), sigmas=sigmas)
    np.testing.assert_allclose(z0.mean(axis=0), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(z0.T), covariance, atol=0.04)


def test_red_diff_settles_where_its_expected_gradient_vanishes():
    z0 = solve(lj.solvers.red_diff(weight=1.5, learning_rate=0.03), sigmas=np.full(600, 0.6))
    np.testing.assert_allclose(z0.mean(axis=0), ridge(1.5 / 2 * 0.6**2 / (STD**2 + 0.6**2)), atol=0.02)


@SOLVERS
def test_every_solver_fits_an_unknown_offset_and_ignores_padding(name):
    z_y, valid = 2 + STD * np.random.default_rng(0).normal(size=(96, 8)).astype(np.float32), np.arange(96) < 80
    offset = lj.Operator(lambda key, z_y: jnp.zeros(()), lambda offset, z: z + offset)
    optimizer = optax.partition(
        {"operator": optax.adam(0.05), "residual": optax.set_to_zero()},
        {part: part for part in ("operator", "residual")},
    )
    solver = getattr(lj.solvers, name)()

    def restore(z_y):
        return lj.restore_latent(KEY, z_y, gaussian, solver=solver, operator=offset, optimizer=optimizer, valid=valid)

    fits = jax.jit(jax.vmap(restore))(np.stack([z_y, np.where(valid[:, None], z_y, 50)]))
    np.testing.assert_allclose(fits.operator_params, z_y[:80].mean(), atol=0.25)
    np.testing.assert_allclose(fits.z0[0], fits.z0[1], atol=1e-4)
    assert fits.trace.loss.shape == (2, solver.defaults.get("steps", 300))


def test_a_keyword_wins_over_the_solvers_default():
    assert len(lj.restore_latent(KEY, np.ones((2, 3)), gaussian, solver=lj.solvers.daps(), steps=3).trace.loss) == 3


def test_a_rule_gets_the_noisy_latent_a_fresh_key_the_mask_and_the_denoiser():
    seen, valid = [], np.array([1, 1, 0])
    settings = {"steps": 2, "valid": valid, "guidance": lambda e, pullback: seen.append(e) or 0 * e.z0}
    state = lj.init(KEY, np.ones((3, 4)), **settings)
    for _ in range(2):
        state, _ = lj.step(state, np.ones((3, 4)), gaussian, **settings)
    np.testing.assert_array_equal(seen[1].denoise(seen[1].z, seen[1].sigma), seen[1].z0)
    np.testing.assert_array_equal(seen[1].valid, valid)
    assert seen[0].key != seen[1].key


def test_a_frozen_fit_keeps_its_residual():
    z_y = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
    fit = lj.restore_latent(KEY, z_y, gaussian, steps=5, optimizer=optax.adam(0.1))
    frozen = {"operator_params": fit.operator_params, "residual": fit.residual, "inner_steps": 0}
    assert np.abs(fit.residual).mean() > 0.1
    np.testing.assert_array_equal(lj.restore_latent(KEY, z_y, gaussian, steps=5, **frozen).residual, fit.residual)


def test_padding_does_not_strengthen_the_guidance():
    gradient = np.pad(np.random.default_rng(0).normal(size=(10, 4)), ((0, 90), (0, 0))).astype(np.float32)
    assert np.mean(np.square(lj.unit_rms(gradient, jnp.arange(100) < 10)[:10])) == pytest.approx(1)


def test_derivatives_in_bfloat16_are_near_those_in_float32():
    params, z = random_params(parameter_shapes(DiT(8, 32, 1, 1), 8, False)), jax.random.normal(KEY, (2, 6, 8))

    def derivatives(precision):
        def denoise(params, z):
            return jax.vmap(lambda z: FlowDenoiser(DiT(8, 32, 1, 1, precision))(params, z, 1.0))(z)

        forward = jax.jvp(denoise, (params, z), (params, z[::-1]))[1]
        backward = jax.grad(lambda *inputs: jnp.sum(denoise(*inputs) ** 2), (0, 1))(params, z)
        return forward, backward[1], backward[0]["block_0"]["qkv"]["kernel"]

    for narrow, wide in zip(*(jax.jit(derivatives, static_argnums=0)(p) for p in ("bfloat16", "float32")), strict=True):
        assert 0 < np.linalg.norm(narrow - wide) < 0.05 * np.linalg.norm(wide)
