import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from loudar_jax.backend import operations
from loudar_jax.backend.branching import when
from loudar_jax.backend.products import product


def noise(seed, *shape):
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape), jnp.float32)


def assert_same_with_gradients(ours, theirs, *operands):
    def everything(function):
        value, pull = jax.vjp(function, *operands)
        return value, pull(jnp.cos(value)), jax.jvp(function, operands, operands)[1]

    results = [jax.jit(everything, static_argnums=0)(function) for function in (ours, theirs)]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=2e-4), *results)


@pytest.mark.parametrize("seed", range(12))
def test_a_product_is_an_einsum_in_any_order_of_axes(seed):
    rng = np.random.default_rng(seed)
    shared, rows, summed, columns = (letters[: rng.integers(3)] for letters in ("ab", "cd", "ef", "gh"))
    sizes = dict(zip("abcdefgh", rng.integers(1, 5, 8), strict=True))
    groups = shared + rows + summed, shared + summed + columns, shared + rows + columns
    left, right, out = ("".join(rng.permutation(list(group))) for group in groups)
    spec, operands = f"{left},{right}->{out}", [noise(seed, *map(sizes.get, axes)) for axes in (left, right)]
    assert_same_with_gradients(lambda a, b: product(spec, a, b, False), lambda a, b: jnp.einsum(spec, a, b), *operands)


def test_a_projection_is_differentiated_through_vmap():
    ours = jax.vmap(operations.project, in_axes=(1, None))
    assert_same_with_gradients(ours, lambda x, w: x.swapaxes(0, 1) @ w[None], noise(0, 5, 3, 4), noise(1, 4, 6))


def test_attention_is_softmax_attention_even_with_large_scores():
    def plain(q, k, v):
        return jax.nn.softmax(q @ k.swapaxes(1, 2)) @ v

    assert_same_with_gradients(operations.attend, plain, 20 * noise(0, 2, 9, 4), noise(1, 2, 9, 4), noise(2, 2, 9, 4))


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-5), ("bfloat16", 0.03)])
def test_the_attention_of_accelerators_agrees_with_the_cpus(precision, tolerance):
    operands = [noise(seed, 3, 2, 9, 8) / 2 for seed in range(3)]
    theirs = operations.attend_by_library(*operands, precision)
    np.testing.assert_allclose(theirs, operations.attend_on_cpu(*operands), atol=tolerance)
    assert theirs.dtype == jnp.float32


def test_attention_exports_for_a_gpu_at_the_papers_odd_length(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    operand = jax.ShapeDtypeStruct((16, 129, 32), jnp.float32)
    exported = jax.export.export(jax.jit(lambda x: operations.attend(x, x, x, "bfloat16")), platforms=["cuda"])(operand)
    assert "custom_call" not in exported.mlir_module()


def test_work_is_skipped_under_vmap_unless_some_example_wants_it():
    runs = []

    def doubled(wanted, x):
        return when(wanted, lambda: (jax.debug.callback(lambda: runs.append(1)), 2 * x)[1], x)

    batched = jax.jit(jax.vmap(jax.vmap(doubled)))
    np.testing.assert_array_equal(batched(np.zeros((1, 2), bool), jnp.ones((1, 2))), [[1, 1]])
    jax.effects_barrier()
    assert not runs
    np.testing.assert_array_equal(batched(np.array([[False, True]]), jnp.ones((1, 2))), [[1, 2]])
    jax.effects_barrier()
    assert runs


def test_a_cpu_solves_a_vmapped_stack_one_system_at_a_time():
    roots, targets = noise(0, 3, 2, 4, 4), noise(1, 2, 4, 1)
    matrices = roots @ roots.swapaxes(2, 3) + jnp.eye(4)
    solve = jax.jit(jax.vmap(operations.solve_positive, (0, None)))
    np.testing.assert_allclose(matrices @ solve(matrices, targets), [targets] * 3, atol=1e-4)
    assert set(re.findall(r"@lapack_spotrf.*? : \(tensor<(.*?)>", solve.lower(matrices, targets).as_text())) == {
        "4x4xf32"
    }


@pytest.mark.parametrize(("platform", "loops"), [("cpu", 1), ("cuda", 0), ("tpu", 0)])
def test_a_short_loop_is_unrolled_for_accelerators_alone(platform, loops):
    repeated = jax.jit(lambda x: operations.repeat(lambda x: 2 * x, x, 10))
    assert repeated(1.0) == 1024
    assert jax.export.export(repeated, platforms=[platform])(1.0).mlir_module().count("stablehlo.while") == loops


def test_the_trainable_convolution_is_a_convolution():
    def with_gradients(function):
        value, pull = jax.vjp(function, noise(0, 6, 5, 3), noise(1, 3, 3, 3, 4))
        return value, pull(jnp.cos(value))

    results = map(with_gradients, (operations.convolve_trainably, operations.convolve))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=2e-4), *results)


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_an_accelerator_gets_jaxs_own_product_at_one_precision_both_ways(precision, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    gradient = jax.jit(jax.grad(lambda x, w: jnp.sin(operations.project(x, w, precision)).sum(), (0, 1)))
    traced = gradient.trace(noise(0, 4, 3), noise(1, 3, 5))
    assert " product[" not in str(traced.jaxpr)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    marker = "HIGHEST" if precision == "float32" else "lhs_precision_type = bf16"
    assert [marker in line for line in text.splitlines() if "dot_general" in line] == [True] * 3


def test_a_projection_is_differentiated_under_shard_map():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), "rows")
    ours = jax.shard_map(operations.project, mesh=mesh, in_specs=(jax.P("rows"), jax.P()), out_specs=jax.P("rows"))
    assert_same_with_gradients(ours, jnp.matmul, noise(0, 4, 3), noise(1, 3, 5))
