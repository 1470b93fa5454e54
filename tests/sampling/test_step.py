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
        assert np.abs(papers[0].z - start.z).mean() > 0.1
