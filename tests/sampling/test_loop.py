"""The sampler against closed forms, and against a plain loop written from the paper."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import loudar_jax as lj
from loudar_jax.hybrid.mel_rules import unexplained
from loudar_jax.sampling.rules import unit_rms
from loudar_jax.sampling.scheme import Scheme, sample_latent

MEAN, STD = 1.5, 0.5
KEY = jax.random.key(0)
IDENTITY = lj.Operator(lambda key, z_y: (), lambda params, z: z)
OFFSET = lj.Operator(lambda key, z_y: jnp.zeros(()), lambda offset, z: z + offset)

pytestmark = pytest.mark.usefixtures("no_rank_promotion")


def gaussian(z, sigma):
    return MEAN + STD**2 / (STD**2 + sigma**2) * (z - MEAN)


def mixing(weights, z, sigma):
    """Nonlinear, with a Jacobian that is not symmetric, so that a wrong pullback shows."""
    return jnp.tanh(z @ weights / (1 + sigma)) + z / (1 + sigma**2)


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def restore(z_y, denoise=gaussian, **settings):
    return jax.jit(lambda z_y: lj.restore_latent(KEY, z_y, denoise, **settings))(z_y)


@pytest.mark.parametrize("churn", [0.0, 20.0])
def test_unguided_sampling_gives_the_priors_mean_and_variance(churn):
    z0 = restore(np.zeros((500, 16), np.float32), zeta=0.0, churn=churn, operator=IDENTITY, inner_steps=0).z0
    assert z0.mean() == pytest.approx(MEAN, abs=0.04)
    assert z0.std() == pytest.approx(STD, rel=0.06)


def test_sampling_without_a_recording_gives_them_too():
    z0 = jax.jit(lambda: sample_latent(KEY, (500, 16), gaussian))()
    assert z0.mean() == pytest.approx(MEAN, abs=0.04)
    assert z0.std() == pytest.approx(STD, rel=0.06)


def test_guidance_moves_towards_the_recording():
    z_y = MEAN + STD * normal(0, 64, 16)
    fits = jax.jit(jax.vmap(lambda zeta: lj.restore_latent(KEY, z_y, gaussian, zeta=zeta, steps=100, inner_steps=1)))
    unguided, guided = np.abs(fits(jnp.array([0.0, 0.3])).z0 - z_y[None]).mean(axis=(1, 2))
    assert guided < 0.6 * unguided


def test_the_schedule_is_the_papers():
    levels = np.asarray(Scheme().levels)
    assert len(levels) == 301
    middle = (30 ** (1 / 7) + 150 / 299 * (1e-4 ** (1 / 7) - 30 ** (1 / 7))) ** 7
    np.testing.assert_allclose(levels[[0, 150, 299, 300]], [30, middle, 1e-4, 0], rtol=1e-5)


def test_a_plain_loop_agrees_with_the_scan():
    steps, inner_steps, churn, zeta, rate = 6, 3, 1.2, 0.3, 1e-2
    z_y, denoise, operator = normal(0, 9, 5), Partial(mixing, normal(1, 5, 5)), lj.low_rank(rank=2, init_scale=0.3)
    adamw = optax.adamw(rate, weight_decay=1.0)
    fit = restore(z_y, denoise, steps=steps, inner_steps=inner_steps, churn=churn, operator=operator, optimizer=adamw)

    @jax.jit
    def update(unknowns, moments, z0):
        grads = jax.grad(lambda u: jnp.abs(z_y - operator.apply(u[0], z0) - u[1]).sum())(unknowns)
        updates, moments = adamw.update(grads, moments, unknowns)
        return optax.apply_updates(unknowns, updates), moments

    @jax.jit
    @jax.grad
    def gradient(z, sigma, unknowns):
        return jnp.sum((z_y - operator.apply(unknowns[0], denoise(z, sigma)) - unknowns[1]) ** 2)

    churn_key, start_key, operator_key = jax.random.split(KEY, 3)
    sigmas = [(30 ** (1 / 7) + i / (steps - 1) * (1e-4 ** (1 / 7) - 30 ** (1 / 7))) ** 7 for i in range(steps)] + [0]
    z = 30 * jax.random.normal(start_key, z_y.shape)
    unknowns = (operator.init(operator_key, z_y), np.zeros_like(z_y))
    moments = adamw.init(unknowns)
    for i in range(steps):
        sigma = sigmas[i] * (1 + min(churn / steps, 2**0.5 - 1))
        z += (sigma**2 - sigmas[i] ** 2) ** 0.5 * jax.random.normal(jax.random.fold_in(churn_key, i), z.shape)
        z0 = denoise(z, sigma)
        for _ in range(inner_steps):
            unknowns, moments = update(unknowns, moments, z0)
        g = gradient(z, sigma, unknowns)
        z += (sigmas[i + 1] - sigma) * ((z - z0) / sigma + zeta * g * g.size**0.5 / np.linalg.norm(g))

    chex.assert_trees_all_close((fit.z0, fit.operator_params, fit.residual), (z0, *unknowns), rtol=1e-3, atol=1e-4)


def scans(jaxpr):
    """The nested scan lengths of a jaxpr."""
    found = []
    for equation in jaxpr.eqns:
        values = [*equation.params.values(), *equation.params.get("branches", ())[:1]]  # one platform's form
        inner = [scan for value in values if hasattr(value, "eqns") for scan in scans(value)]
        found += [(equation.params["length"], inner)] if equation.primitive.name == "scan" else inner
    return found


def test_the_default_is_a_scan_of_10_inside_a_scan_of_300():
    jaxpr = jax.make_jaxpr(lambda z_y: lj.restore_latent(KEY, z_y, gaussian))(normal(0, 8, 64))
    assert scans(jaxpr) == [(300, [(10, [])])]


def test_a_step_has_one_forward_and_one_backward_pass():
    passes = []

    @jax.custom_vjp
    def counted(z):
        jax.debug.callback(lambda: passes.append("forward"))
        return z / 2

    def backward(_, cotangent):
        jax.debug.callback(lambda: passes.append("backward"))
        return (cotangent / 2,)

    counted.defvjp(lambda z: (counted(z), None), backward)
    jax.block_until_ready(restore(normal(0, 4, 2), lambda z, sigma: counted(z), steps=3, operator=OFFSET))
    jax.effects_barrier()
    assert sorted(passes) == ["backward"] * 3 + ["forward"] * 3


def test_vmap_equals_one_clip_at_a_time_and_a_second_call_does_not_retrace():
    traces = []

    @jax.jit
    def run(key, z_y, denoise):
        traces.append(1)
        return lj.restore_latent(key, z_y, denoise, steps=5, inner_steps=2)

    # The scales differ, so that guidance normalised over the batch would show.
    clips, keys = normal(0, 3, 8, 4) * np.float32([0.1, 1, 10])[:, None, None], jax.random.split(KEY, 3)
    alone = [run(key, z_y, Partial(mixing, normal(1, 4, 4))) for key, z_y in zip(keys, clips, strict=True)]
    other_weights = run(keys[0], clips[0], Partial(mixing, normal(2, 4, 4)))
    assert len(traces) == 1
    assert not np.allclose(other_weights.z0, alone[0].z0)
    batched = jax.vmap(run, (0, 0, None))(keys, clips, Partial(mixing, normal(1, 4, 4)))
    chex.assert_trees_all_close(batched, jax.tree.map(lambda *x: np.stack(x), *alone), rtol=1e-3, atol=1e-4)


def test_stepping_by_hand_gives_the_same_and_the_readout_is_a_mean():
    z_y, settings = normal(0, 8, 4), {"sigmas": [3, 2, 1, 0.5], "operator": OFFSET, "readout": unexplained}
    state, step = lj.init(KEY, z_y, **settings), jax.jit(lambda state: lj.step(state, z_y, gaussian, **settings))
    readouts, losses = [], []
    for _ in range(4):
        state, info = step(state)
        readouts.append(state.z0)
        losses.append(info.loss)
    fit = restore(z_y, **settings, readout_steps=3)
    np.testing.assert_allclose(fit.z0, np.mean(readouts[1:], axis=0), atol=1e-5)
    np.testing.assert_allclose(fit.trace.loss, losses, rtol=1e-5)


def test_em_finds_an_offset_and_padding_does_not_sway_it():
    z_y, valid = MEAN + 2 + STD * normal(0, 64, 16), np.arange(64) < 24
    z_y[~valid] = -50
    optimizer = optax.partition({0: optax.adam(0.02), 1: optax.set_to_zero()}, {"operator": 0, "residual": 1})
    fit = restore(z_y, operator=OFFSET, optimizer=optimizer, steps=60, valid=valid)
    assert fit.operator_params == pytest.approx(2, abs=0.25)


def test_a_warm_start_is_used():
    z_y = normal(0, 8, 4)
    state = lj.init(KEY, z_y, start=z_y + 1, sigmas=[1e-6], operator=OFFSET, operator_params=jnp.float32(7))
    np.testing.assert_allclose(state.z, z_y + 1, atol=1e-4)
    assert state.operator_params == 7


@pytest.mark.parametrize(("scale", "rms"), [(1e-30, 1), (1e30, 1), (0, 0)])
def test_guidance_is_normalised_at_any_scale(scale, rms):
    assert np.sqrt(np.mean(unit_rms(scale * normal(0, 8, 4)) ** 2)) == pytest.approx(rms, abs=1e-5)


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ((2, 8, 4), {}, "vmap"),
        ((8, 4), {"steps": 0}, "steps"),
        ((8, 4), {"start": "silence"}, "start"),
        ((8, 4), {"zetta": 1}, "Did you mean zeta"),
        ((8, 4), {"inner_steps": 0, "fit_below": 1.0}, "fit_below: would do nothing"),
        ((8, 4), {"optimizer": optax.sgd(1), "learning_rate": 1.0}, "does nothing beside your optimizer"),
    ],
)
def test_a_wrong_call_is_named(shape, settings, message):
    with pytest.raises(lj.LoudarError, match=message):
        lj.restore_latent(KEY, np.zeros(shape, np.float32), gaussian, **settings)


def test_drawing_and_a_changed_scheme_refuse_what_would_do_nothing():
    with pytest.raises(lj.UsageError, match="zeta: would do nothing"):
        lj.sample_latent(KEY, (8, 4), gaussian, zeta=1.0)
    with pytest.raises(lj.UsageError, match="zeta: would do nothing"):
        lj.load_prior("voice").scheme.replace(solver=lj.solvers.daps(), zeta=1.0)


def test_a_scheme_is_bound_once_and_passes_through_jit():
    z_y, keywords = normal(0, 8, 4), {"steps": 3, "operator": OFFSET, "zeta": jnp.float32(0.7), "learning_rate": 0.1}
    scheme, step = lj.Scheme(**keywords), jax.jit(lambda scheme, state: scheme.step(state, z_y, gaussian)[0])
    state = scheme.init(KEY, z_y)
    for _ in range(4):  # one past the end
        state = step(scheme, state)
    np.testing.assert_allclose(state.z0, lj.restore_latent(KEY, z_y, gaussian, **keywords).z0, atol=1e-5)
    assert jax.tree.leaves(scheme) == [keywords["zeta"]]


def test_a_priors_sampler_takes_a_learning_rate_and_its_settings_fit_below():
    prior, z_y = lj.load_prior("voice"), normal(0, 8, 4)

    def fit(prior, **changes):
        keywords = prior.sampler | {"operator": OFFSET, "steps": 2, "inner_steps": 1} | changes
        return lj.restore_latent(KEY, z_y + 3, gaussian, **keywords)

    slow, by_setting = fit(prior, learning_rate=1e-3), fit(prior.with_settings({"sampler.learning_rate": 1e-3}))
    never = fit(prior.with_settings({"sampler.fit_below": 1e-3}))
    assert never.operator_params == OFFSET.init(KEY, z_y)
    assert float(slow.operator_params) == float(by_setting.operator_params) == pytest.approx(2e-3, abs=5e-4)
    assert not slow.residual.any()
