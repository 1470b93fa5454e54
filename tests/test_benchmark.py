"""The benchmark's peer must do the work that we do, or its ratios mean nothing."""

import jax
import numpy as np
import pytest

torch = pytest.importorskip("torch")
pytest.importorskip("stable_audio_tools")
pytest.importorskip("linear_cae")

from loudar_jax.sampling.scheme import init, restore_latent  # noqa: E402
from scripts.benchmarks import paper_system, side_jax, side_pytorch  # noqa: E402


@pytest.mark.slow
def test_both_sides_restore_a_latent_alike(tmp_path):
    setup = {**paper_system.TINY, "folder": tmp_path, "precisions": ["float32"]}
    denoise, key, z_y = side_jax.denoisers(setup)["float32"], jax.random.key(0), side_jax.noise(8, 64)
    start = jax.jit(init)(key, z_y)
    ours = jax.jit(lambda denoise: restore_latent(key, z_y, denoise, steps=4, churn=0.0))(denoise)

    def theirs(array):
        return torch.tensor(np.array(array).T)[None]

    fit = side_pytorch.Fit(theirs(z_y))
    for down, up, layer in zip(fit.down, fit.up, start.operator_params, strict=True):
        down.data, up.data = theirs(layer["down"]).contiguous(), theirs(layer["up"]).contiguous()
    fit.residual.data = fit.residual.data.contiguous()
    z0 = side_pytorch.restore(side_pytorch.dit(setup), torch.float32, fit, theirs(start.z), 4, churn=0.0)
    np.testing.assert_allclose(z0[0].T, ours.z0, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(fit.residual.detach()[0].T, ours.residual, atol=2e-4)
