"""Products, attention and convolutions in each platform's fastest form. The networks multiply through these."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from loudar_jax.backend.cpu import by_platform
from loudar_jax.backend.precision import resolve_precision
from loudar_jax.backend.products import product
from loudar_jax.settings import T

# Below these sizes, Winograd's extra passes over memory cost more than the multiplications that they save.
WINOGRAD_MIN_CHANNELS, WINOGRAD_MIN_BINS = 128, 32
MOST_UNROLLED = 10  # iterations; compiling takes longer with each


def einsum(spec: str, a: Array, b: Array, precision: str = "float32") -> Array:
    """A product of two arrays, accumulated and returned in float32. `spec` names every axis."""
    if resolve_precision(precision) == "bfloat16":
        return product(spec, a.astype(jnp.float32), b.astype(jnp.float32), bfloat16=True)
    # Without HIGHEST, TPUs and recent GPUs round float32 operands.
    return jnp.einsum(spec, a, b, precision=jax.lax.Precision.HIGHEST)


def project(x: Array, kernel: Array, precision: str = "float32") -> Array:
    """`x @ kernel`."""
    return product("ti,io->to", x, kernel, bfloat16=resolve_precision(precision) == "bfloat16")


def attend(q: Array, k: Array, v: Array, precision: str = "float32") -> Array:
    """Softmax attention over (..., tokens, depth), with `q` already scaled."""
    return by_platform(attend_on_cpu, partial(attend_by_library, precision=resolve_precision(precision)), q, k, v)


def attend_on_cpu(q: Array, k: Array, v: Array) -> Array:
    """Attention in float32 that normalises after the second product, which saves passes over the scores."""
    heads = "abcd"[: q.ndim - 2]
    scores = product(f"{heads}qx,{heads}kx->{heads}qk", q, k, bfloat16=False)
    weights = jnp.exp(scores - jax.lax.stop_gradient(scores).max(axis=-1, keepdims=True))
    mixed = product(f"{heads}qk,{heads}kx->{heads}qx", weights, v, bfloat16=False)
    return mixed / weights.sum(axis=-1, keepdims=True)


def attend_by_library(q: Array, k: Array, v: Array, precision: str = "float32") -> Array:
    """XLA's attention. cuDNN's cannot be exported and wants an even length, and attention is 3% of the paper's DiT."""
    operands = [x.reshape(-1, *x.shape[-2:]).swapaxes(0, 1)[None].astype(precision) for x in (q, k, v)]
    with jax.default_matmul_precision("highest" if precision == "float32" else "default"):
        mixed = jax.nn.dot_product_attention(*operands, scale=1.0, implementation="xla")
    return mixed[0].swapaxes(0, 1).reshape(q.shape).astype(q.dtype)


def repeat(body: Callable[[T], T], state: T, times: int) -> T:
    """Apply `body` so many times. The loop is unrolled on accelerators, where small updates are bound by launches."""

    def loop(unroll: int) -> Callable[[T], T]:
        return lambda state: jax.lax.scan(lambda state, _: (body(state), None), state, length=times, unroll=unroll)[0]

    return by_platform(loop(1), loop(min(max(times, 1), MOST_UNROLLED)), state)


@custom_vmap
def solve_positive(matrices: Array, targets: Array) -> Array:
    """Solve positive-definite systems, (..., n, n) and (..., n, columns), by Cholesky factors.

    A CPU takes them in turn, under `vmap` too. jaxlib's batched LAPACK calls wait on the thread pool that they run in,
    so as many at once as there are cores never return.
    """

    def solve(system: tuple[Array, Array]) -> Array:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(system[0], symmetrize_input=False), True), system[1])

    if matrices.ndim == 2:
        return solve((matrices, targets))
    systems = tuple(x.reshape(-1, *x.shape[-2:]) for x in (matrices, targets))
    return by_platform(partial(jax.lax.map, solve), solve, systems).reshape(targets.shape)


@solve_positive.def_vmap
def _solve_stacked(size: int, batched: list[bool], *system: Array) -> tuple[Array, bool]:
    stacked = (x if has else jnp.broadcast_to(x, (size, *x.shape)) for x, has in zip(system, batched, strict=True))
    return solve_positive(*stacked), True


def convolve(
    x: Array,
    kernel: Array,
    stride: tuple[int, int] = (1, 1),
    padding: str | list[tuple[int, int]] = "SAME",
    precision: str = "float32",
) -> Array:
    """Convolve (height, width, inputs) with a kernel of (rows, columns, inputs, outputs)."""
    layout = ("NHWC", "HWIO", "NHWC")
    # The default precision rounds the operands on a TPU or GPU and sums in float32. A CPU keeps float32.
    exactness = "highest" if resolve_precision(precision) == "float32" else "default"
    return jax.lax.conv_general_dilated(x[None], kernel, stride, padding, None, None, layout, precision=exactness)[0]


def convolve_3x3(x: Array, kernel: Array, precision: str, winograd: Callable[[Array, Array], Array]) -> Array:
    """Convolve, by `winograd` on a CPU at sizes where that is faster. An accelerator picks its own algorithm."""
    direct = partial(convolve, precision=precision)
    if min(kernel.shape[2:]) >= WINOGRAD_MIN_CHANNELS and x.shape[1] >= WINOGRAD_MIN_BINS:
        return by_platform(winograd, direct, x, kernel)
    return direct(x, kernel)


def convolve_trainably(x: Array, kernel: Array) -> Array:
    """A 3 × 3 convolution whose gradient is quick on a CPU. XLA's own is very slow there, inside a loop."""
    return by_platform(_convolve_on_cpu, convolve, x, kernel)


@jax.custom_vjp
def _convolve_on_cpu(x: Array, kernel: Array) -> Array:
    return convolve(x, kernel)


def _convolution_gradients(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    x, kernel = saved
    # With the padded rows laid end to end, each tap reads one unbroken stretch.
    width, flat = x.shape[1] + 2, jnp.pad(x, ((1, 2), (1, 1), (0, 0))).reshape(-1, x.shape[2])
    outputs = jnp.pad(cotangent, ((0, 0), (0, 2), (0, 0))).reshape(-1, kernel.shape[3])

    def of_tap(tap: Array) -> Array:
        inputs = jax.lax.dynamic_slice_in_dim(flat, tap // 3 * width + tap % 3, len(outputs))
        return einsum("ti,to->io", inputs, outputs)

    of_kernel = jax.lax.map(of_tap, jnp.arange(9)).reshape(kernel.shape)
    # The barrier keeps XLA from folding the flip into the convolution, which would lose it the fast kernel.
    return convolve(cotangent, jax.lax.optimization_barrier(kernel[::-1, ::-1].swapaxes(2, 3))), of_kernel


_convolve_on_cpu.defvjp(lambda x, kernel: (convolve(x, kernel), (x, kernel)), _convolution_gradients)
