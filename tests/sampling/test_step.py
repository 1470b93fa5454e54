"""The paper's step, eager and compiled."""

import chex
import jax
import numpy as np

import loudar_jax as lj

KEY = jax.random.key(0)
Z_Y = jax.random.normal(jax.random.key(1), (16, 4))
SETTINGS = {"steps": 5, "inner_steps": 2, "sigma_max": 2.0, "learning_rate": 0.01}


def gaussian(z, sigma):
    return z / (1 + sigma**2)


def from_the_public_pieces(state, level, m_step):
    z, sigma = lj.churn(state.z, level)
    state, estimate, slope = lj.guided_slope(state, level, m_step, z, sigma)
    return state._replace(z=z + (level.next_sigma - sigma) * slope), estimate


class TestStep(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_public_pieces_make_up_the_papers_step(self):
        start = lj.init(KEY, Z_Y, **SETTINGS)

        def after(solver):
            state, info = self.variant(lambda state: lj.step(state, Z_Y, gaussian, solver=solver, **SETTINGS))(start)
            return state._replace(key=None), info

        papers = after(lj.solvers.loudar())
        chex.assert_trees_all_close(after(lj.Solver(lambda state, _: state, from_the_public_pieces)), papers, atol=1e-6)

    def test_the_public_pieces_give_the_step_worked_by_hand(self):
        seen, identity = [], lj.Operator(lambda key, z_y: (), lambda params, z: z)
        solver = lj.Solver(
            lambda state, _: state, lambda *given: seen.append(given[1]) or from_the_public_pieces(*given)
        )
        settings = {"sigmas": [2.0, 1.0], "churn": 0.5, "zeta": 0.3, "inner_steps": 0, "operator": identity}
        start = lj.init(KEY, Z_Y, **settings)
        state, _ = lj.step(start, Z_Y, gaussian, solver=solver, **settings)

        # A churn of 0.5 over two steps raises σ from 2 to 2.5, which takes noise of 1.5.
        z = start.z + 1.5 * jax.random.normal(seen[0].key, Z_Y.shape)
        z0 = z / (1 + 2.5**2)
        guidance = (z0 - Z_Y) / np.sqrt(np.mean((z0 - Z_Y) ** 2))
        np.testing.assert_allclose(state.z, z + (1 - 2.5) * ((z - z0) / 2.5 + 0.3 * guidance), atol=1e-5)
