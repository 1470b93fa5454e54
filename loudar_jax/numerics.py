"""Every choice that depends on the hardware. The networks multiply through this module alone."""

import string
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from numpy._core._multiarray_umath import __cpu_features__

from loudar_jax.errors import UsageError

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


def einsum(spec: str, a: Array, b: Array, precision: str = "float32") -> Array:
    """A product of two arrays, accumulated and returned in float32. `spec` names every axis."""
    if resolve_precision(precision) == "bfloat16":
        return _narrow.bind(a.astype(jnp.float32), b.astype(jnp.float32), spec=spec)
    # Without HIGHEST, TPUs and recent GPUs round float32 operands.
    return jnp.einsum(spec, a, b, precision=jax.lax.Precision.HIGHEST)


def attention_product(spec: str, a: Array, b: Array, precision: str = "float32") -> Array:
    """One of attention's two products. They are so small that a CPU loses more by narrowing them than it gains."""
    if resolve_precision(precision) == "float32":
        return einsum(spec, a, b)
    return _by_platform(partial(einsum, spec), partial(einsum, spec, precision=precision), a, b)


def project(x: Array, kernel: Array, precision: str = "float32") -> Array:
    """`x @ kernel`."""
    return einsum("ti,io->to", x, kernel, precision)


# JAX's own derivative of a bfloat16 product leaves the cotangent in float32, so that the backward pass gains nothing,
# and a custom_vjp would rule out jax.jvp. As a primitive, the product is its own tangent, transpose and batch.
_narrow = Primitive("bfloat16_einsum")


def _narrow_product(a: Array, b: Array, *, spec: str) -> Array:
    return jnp.einsum(spec, a.astype(jnp.bfloat16), b.astype(jnp.bfloat16), preferred_element_type=jnp.float32)


def _narrow_shape(a: Any, b: Any, *, spec: str) -> Any:
    left, right, out = spec.replace("->", ",").split(",")
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    return jax.core.ShapedArray(tuple(sizes[axis] for axis in out), jnp.float32)


def _narrow_tangent(primals: tuple[Array, Array], tangents: tuple[Any, Any], *, spec: str) -> tuple[Array, Array]:
    a, b = (x.astype(jnp.bfloat16) for x in primals)  # once, so that the backward pass keeps the narrow copies
    pairs = (tangents[0], b), (a, tangents[1])
    terms = [_narrow.bind(*pair, spec=spec) for pair in pairs if ad.Zero not in map(type, pair)]
    return _narrow.bind(a, b, spec=spec), reduce(jnp.add, terms)


def _narrow_transpose(cotangent: Any, a: Any, b: Any, *, spec: str) -> tuple[Array | None, Array | None]:
    left, right, out = spec.replace("->", ",").split(",")
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(a):
        return _narrow.bind(cotangent, b, spec=f"{out},{right}->{left}").astype(a.aval.dtype), None
    return None, _narrow.bind(a, cotangent, spec=f"{left},{out}->{right}").astype(b.aval.dtype)


def _narrow_batch(operands: tuple[Array, Array], axes: tuple[int | None, ...], *, spec: str) -> tuple[Array, int]:
    *inputs, out = spec.replace("->", ",").split(",")
    new = next(letter for letter in string.ascii_uppercase if letter not in spec)
    left, right = (x if axis is None else x[:axis] + new + x[axis:] for x, axis in zip(inputs, axes, strict=True))
    return _narrow.bind(*operands, spec=f"{left},{right}->{new}{out}"), 0


_narrow.def_impl(_narrow_product)
_narrow.def_abstract_eval(_narrow_shape)
ad.primitive_jvps[_narrow] = _narrow_tangent
ad.primitive_transposes[_narrow] = _narrow_transpose
batching.primitive_batchers[_narrow] = _narrow_batch
mlir.register_lowering(_narrow, mlir.lower_fun(_narrow_product, multiple_results=False))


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


def pin(x: Array) -> Array:
    """`x`, with its gradient stored rather than worked out again by each of its users.

    XLA's CPU compiler copies sums into every user, so a residual stream's gradient costs the square of the depth. It
    ignores optimisation barriers there, but never copies a division. This one changes no value: only NaN meets the 3.
    """
    return _by_platform(lambda x: x / jnp.where(jnp.isnan(x), 3, 1).astype(x.dtype), lambda x: x, x)


def _by_platform(on_cpu: Callable[..., Array], elsewhere: Callable[..., Array], *operands: Array) -> Array:
    """Chosen when the program is lowered, so that one made here for another platform takes that platform's form."""
    return jax.lax.platform_dependent(*operands, cpu=on_cpu, default=elsewhere)
