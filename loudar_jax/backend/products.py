"""A product of two arrays. Accelerators get `jnp.einsum`, and a CPU gets a primitive of our own.

On a CPU, JAX's derivative of a product asks for a layout that runs at half speed, and ignores bfloat16. The primitive
is its own tangent, transpose and batch, so its derivatives keep its form. A custom_vjp would rule out jax.jvp.
"""

import string
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from loudar_jax.backend.cpu import is_cpu

_product = Primitive("product")


def product(spec: str, a: Array, b: Array, bfloat16: bool) -> Array:
    """An einsum of two arrays, with every axis named. `bfloat16` rounds the operands, but not the sum."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    if not is_cpu():
        return jnp.einsum(spec, a, b, precision="BF16_BF16_F32" if bfloat16 else "highest")
    form = _plain_product if _has_mesh_axes(a) or _has_mesh_axes(b) else _product.bind
    return form(a, b, spec=spec, bfloat16=bfloat16)


def _has_mesh_axes(x: Array) -> bool:
    """Whether `x` is typed with mesh axes, as under `shard_map`. Only JAX's own product handles those."""
    type_: Any = jax.typeof(x)
    varying = type_.manual_axis_type.varying if hasattr(type_, "manual_axis_type") else type_.vma
    return bool(varying) or any(type_.sharding.spec)


def axes_of(spec: str) -> list[str]:
    return spec.replace("->", ",").split(",")


def _plain_product(a: Array, b: Array, *, spec: str, bfloat16: bool) -> Array:
    if bfloat16:
        return jnp.einsum(spec, a.astype(jnp.bfloat16), b.astype(jnp.bfloat16), preferred_element_type=jnp.float32)
    return jnp.einsum(spec, a, b, precision=jax.lax.Precision.HIGHEST)


def _shape(a: Any, b: Any, *, spec: str, bfloat16: bool) -> Any:
    left, right, out = axes_of(spec)
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    dtype = jnp.float32 if bfloat16 else jnp.promote_types(a.dtype, b.dtype)
    return jax.core.ShapedArray(tuple(sizes[axis] for axis in out), dtype)


def _tangent(primals: tuple[Array, Array], tangents: tuple[Any, Any], *, spec: str, bfloat16: bool) -> tuple[Any, Any]:
    a, b = (x.astype(jnp.bfloat16) if bfloat16 else x for x in primals)  # once, so that the backward pass keeps these
    pairs = (tangents[0], b), (a, tangents[1])
    terms = [product(spec, x, y, bfloat16) for x, y in pairs if ad.Zero not in (type(x), type(y))]
    return product(spec, a, b, bfloat16), reduce(jnp.add, terms)


def _transpose(cotangent: Any, a: Any, b: Any, *, spec: str, bfloat16: bool) -> tuple[Array | None, Array | None]:
    left, right, out = axes_of(spec)
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(a):
        return product(f"{out},{right}->{left}", cotangent, b, bfloat16).astype(a.aval.dtype), None
    return None, product(f"{left},{out}->{right}", a, cotangent, bfloat16).astype(b.aval.dtype)


def _batch(
    operands: tuple[Array, Array], axes: tuple[int | None, ...], *, spec: str, bfloat16: bool
) -> tuple[Any, int]:
    *inputs, out = axes_of(spec)
    new = next(letter for letter in string.ascii_uppercase if letter not in spec)
    left, right = (x if axis is None else x[:axis] + new + x[axis:] for x, axis in zip(inputs, axes, strict=True))
    return product(f"{left},{right}->{new}{out}", *operands, bfloat16), 0


def _product_on_cpu(a: Array, b: Array, *, spec: str, bfloat16: bool) -> Array:
    """Transpose the left operand so that its summed axis is last, which XLA's fast CPU kernels require."""
    left, right, out = axes_of(spec)
    shared = [axis for axis in out if axis in left and axis in right]
    rows, columns = ([axis for axis in out if axis not in other] for other in (right, left))
    summed = [axis for axis in left if axis not in out]
    is_tall = a.shape[0] > 8 * max(a.shape[1:] + b.shape[1:])  # then the copy costs more than it saves
    if bfloat16 or not summed or left[-1] in summed or is_tall:
        return _plain_product(a, b, spec=spec, bfloat16=bfloat16)
    if a.size > 2 * b.size and right[-1] not in summed:  # Copy the smaller.
        return _product_on_cpu(b, a, spec=f"{right},{left}->{out}", bfloat16=bfloat16)
    order, others = "".join(shared + rows + summed), "".join(shared + summed + columns)
    # The barrier keeps the compiler from folding the copy back into the product.
    a = jax.lax.optimization_barrier(a.transpose([left.index(axis) for axis in order]))
    b = b.transpose([right.index(axis) for axis in others])
    axes = list(range(a.ndim))
    numbers = (axes[-len(summed) :], axes[len(shared) : len(shared) + len(summed)]), (axes[: len(shared)],) * 2
    result = jax.lax.dot_general(a, b, numbers, jax.lax.Precision.HIGHEST)
    return result.transpose([(shared + rows + columns).index(axis) for axis in out])


_product.def_impl(_plain_product)
_product.def_abstract_eval(_shape)
ad.primitive_jvps[_product] = _tangent
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
mlir.register_lowering(_product, mlir.lower_fun(_plain_product, multiple_results=False))
mlir.register_lowering(_product, mlir.lower_fun(_product_on_cpu, multiple_results=False), platform="cpu")
