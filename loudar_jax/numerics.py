"""Every choice that depends on the hardware. The networks multiply through this module alone."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy._core._multiarray_umath import __cpu_features__

from loudar_jax.errors import UsageError
from loudar_jax.products import axes_of, lower_products, plain_product, product

PRECISIONS = ("auto", "float32", "bfloat16")
# Below these sizes, Winograd's extra passes over memory cost more than the multiplications that they save.
WINOGRAD_MIN_CHANNELS, WINOGRAD_MIN_BINS = 128, 32


def resolve_precision(precision: str) -> str:
    """Turn "auto" into bfloat16 where the hardware has units for it; without them it is slower than float32."""
    if precision not in PRECISIONS:
        raise UsageError(f"precision: expected one of {', '.join(PRECISIONS)}, got {precision!r}.")
    if precision != "auto":
        return precision
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        fast = __cpu_features__.get("AVX512BF16", False) or __cpu_features__.get("AVX512_SPR", False)
    elif device.platform == "gpu":
        fast = str(getattr(device, "compute_capability", "")).split(".")[0] not in ("5", "6", "7")
    else:
        fast = True
    return "bfloat16" if fast else "float32"


@cache
def sparing_memory() -> dict[str, Any]:
    """Options for the outermost `jit` of a large program. Left alone, XLA orders a CPU's work for concurrency."""
    options: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # not every release has the option
        return {}
    return options


def einsum(spec: str, a: Array, b: Array, precision: str = "float32") -> Array:
    """A product of two arrays, accumulated and returned in float32. `spec` names every axis."""
    if resolve_precision(precision) == "bfloat16":
        return product(spec, a.astype(jnp.float32), b.astype(jnp.float32), narrow=True)
    # Without HIGHEST, TPUs and recent GPUs round float32 operands.
    return jnp.einsum(spec, a, b, precision=jax.lax.Precision.HIGHEST)


def project(x: Array, kernel: Array, precision: str = "float32") -> Array:
    """`x @ kernel`."""
    return product("ti,io->to", x, kernel, narrow=resolve_precision(precision) == "bfloat16")


def _product_on_cpu(a: Array, b: Array, *, spec: str, narrow: bool) -> Array:
    """XLA's fast CPU kernels take a left operand only if its summed axis is the last, as it is not in a gradient."""
    left, right, out = axes_of(spec)
    shared = [axis for axis in out if axis in left and axis in right]
    rows, columns = ([axis for axis in out if axis not in other] for other in (right, left))
    summed = [axis for axis in left if axis not in out]
    if narrow or not summed or left[-1] in summed:
        return plain_product(a, b, spec=spec, narrow=narrow)
    if a.size > 2 * b.size and right[-1] not in summed:  # Copy the smaller.
        return _product_on_cpu(b, a, spec=f"{right},{left}->{out}", narrow=narrow)
    order, others = "".join(shared + rows + summed), "".join(shared + summed + columns)
    # The barrier keeps the compiler from folding the copy back into the product.
    a = jax.lax.optimization_barrier(a.transpose([left.index(axis) for axis in order]))
    b = b.transpose([right.index(axis) for axis in others])
    axes = list(range(a.ndim))
    numbers = (axes[-len(summed) :], axes[len(shared) : len(shared) + len(summed)]), (axes[: len(shared)],) * 2
    result = jax.lax.dot_general(a, b, numbers, jax.lax.Precision.HIGHEST)
    return result.transpose([(shared + rows + columns).index(axis) for axis in out])


lower_products(_product_on_cpu, "cpu")


def attend(q: Array, k: Array, v: Array, precision: str = "float32") -> Array:
    """Softmax attention over (..., tokens, depth), with `q` already scaled.

    Dividing after the second product, and not before it, saves passes over the scores, forwards and backwards.
    """
    heads = "abcd"[: q.ndim - 2]

    def attention(q: Array, k: Array, v: Array, narrow: bool) -> Array:
        scores = product(f"{heads}qx,{heads}kx->{heads}qk", q, k, narrow)
        weights = jnp.exp(scores - jax.lax.stop_gradient(scores).max(axis=-1, keepdims=True))
        mixed = product(f"{heads}qk,{heads}kx->{heads}qx", weights, v, narrow)
        return mixed / weights.sum(axis=-1, keepdims=True)

    if resolve_precision(precision) == "float32":
        return attention(q, k, v, narrow=False)
    # The products are so small that a CPU loses more by narrowing them than it gains.
    return _by_platform(partial(attention, narrow=False), partial(attention, narrow=True), q, k, v)


def convolve(
    x: Array,
    kernel: Array,
    stride: tuple[int, int] = (1, 1),
    padding: str | list[tuple[int, int]] = "SAME",
    precision: str = "float32",
) -> Array:
    """(height, width, inputs) with (rows, columns, inputs, outputs)."""
    layout = ("NHWC", "HWIO", "NHWC")
    # The default precision rounds the operands on a TPU or GPU and sums in float32. A CPU keeps float32.
    exactness = "highest" if resolve_precision(precision) == "float32" else "default"
    return jax.lax.conv_general_dilated(x[None], kernel, stride, padding, None, None, layout, precision=exactness)[0]


def convolve_3x3(x: Array, kernel: Array, precision: str, winograd: Callable[[Array, Array], Array]) -> Array:
    """By `winograd` where that pays. An accelerator lacks bandwidth rather than multipliers, and chooses for itself."""
    direct = partial(convolve, precision=precision)
    if min(kernel.shape[2:]) >= WINOGRAD_MIN_CHANNELS and x.shape[1] >= WINOGRAD_MIN_BINS:
        return _by_platform(winograd, direct, x, kernel)
    return direct(x, kernel)


def convolve_trainably(x: Array, kernel: Array) -> Array:
    """3 × 3, in float32. Inside a loop, XLA's CPU compiler has only a very slow form of a convolution's gradient."""

    def as_product(x: Array, kernel: Array) -> Array:
        rows, columns, _ = x.shape
        padded = jnp.pad(x, ((1, 1), (1, 1), (0, 0)))
        beside = jnp.concatenate([padded[:, k : k + columns] for k in range(3)], axis=2)
        taps = kernel.transpose(1, 2, 0, 3).reshape(beside.shape[2], -1)
        y = project(beside.reshape(-1, len(taps)), taps).reshape(rows + 2, columns, -1)
        above, level, below = jnp.split(y, 3, axis=2)
        return above[:-2] + level[1:-1] + below[2:]

    return _by_platform(as_product, convolve, x, kernel)


def pin(x: Array) -> Array:
    """`x`, with its gradient stored rather than worked out again by each of its users.

    XLA's CPU compiler copies sums into every user, so a residual stream's gradient costs the square of the depth. It
    ignores optimisation barriers there, but never copies a division. This one changes no value: only NaN meets the 3.
    """
    return _by_platform(lambda x: x / jnp.where(jnp.isnan(x), 3, 1).astype(x.dtype), lambda x: x, x)


def _by_platform(on_cpu: Callable[..., Array], elsewhere: Callable[..., Array], *operands: Array) -> Array:
    """Chosen when the program is lowered, so that one made here for another platform takes that platform's form."""
    return jax.lax.platform_dependent(*operands, cpu=on_cpu, default=elsewhere)
