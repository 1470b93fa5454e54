"""A product of two arrays that is its own tangent, transpose and batch, so that its derivatives keep its form.

JAX's own derivative of a bfloat16 product leaves the cotangent in float32, so that the backward pass gains nothing.
On a CPU it also asks for a layout that runs at half speed. A custom_vjp would rule out jax.jvp.
"""

import string
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_product = Primitive("product")


def product(spec: str, a: Array, b: Array, narrow: bool) -> Array:
    """`spec` names every axis, each in two places or more. A `narrow` one has bfloat16 operands, summed in float32."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    form = plain_product if _has_mesh_axes(a) or _has_mesh_axes(b) else _product.bind
    return form(a, b, spec=spec, narrow=narrow)


def _has_mesh_axes(x: Array) -> bool:
    """In its type, as under `shard_map` or an explicit mesh. Only JAX's own product has the rules for those."""
    type_: Any = jax.typeof(x)
    varying = type_.manual_axis_type.varying if hasattr(type_, "manual_axis_type") else type_.vma
    return bool(varying) or any(type_.sharding.spec)


def axes_of(spec: str) -> list[str]:
    return spec.replace("->", ",").split(",")


def plain_product(a: Array, b: Array, *, spec: str, narrow: bool) -> Array:
    if narrow:
        return jnp.einsum(spec, a.astype(jnp.bfloat16), b.astype(jnp.bfloat16), preferred_element_type=jnp.float32)
    return jnp.einsum(spec, a, b, precision=jax.lax.Precision.HIGHEST)


def lower_products(form: Callable[..., Array], platform: str | None = None) -> None:
    mlir.register_lowering(_product, mlir.lower_fun(form, multiple_results=False), platform=platform)


def _shape(a: Any, b: Any, *, spec: str, narrow: bool) -> Any:
    left, right, out = axes_of(spec)
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    dtype = jnp.float32 if narrow else jnp.promote_types(a.dtype, b.dtype)
    return jax.core.ShapedArray(tuple(sizes[axis] for axis in out), dtype)


def _tangent(primals: tuple[Array, Array], tangents: tuple[Any, Any], *, spec: str, narrow: bool) -> tuple[Any, Any]:
    a, b = (x.astype(jnp.bfloat16) if narrow else x for x in primals)  # once, so that the backward pass keeps these
    pairs = (tangents[0], b), (a, tangents[1])
    terms = [product(spec, x, y, narrow) for x, y in pairs if ad.Zero not in (type(x), type(y))]
    return product(spec, a, b, narrow), reduce(jnp.add, terms)


def _transpose(cotangent: Any, a: Any, b: Any, *, spec: str, narrow: bool) -> tuple[Array | None, Array | None]:
    left, right, out = axes_of(spec)
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(a):
        return product(f"{out},{right}->{left}", cotangent, b, narrow).astype(a.aval.dtype), None
    return None, product(f"{left},{out}->{right}", a, cotangent, narrow).astype(b.aval.dtype)


def _batch(operands: tuple[Array, Array], axes: tuple[int | None, ...], *, spec: str, narrow: bool) -> tuple[Any, int]:
    *inputs, out = axes_of(spec)
    new = next(letter for letter in string.ascii_uppercase if letter not in spec)
    left, right = (x if axis is None else x[:axis] + new + x[axis:] for x, axis in zip(inputs, axes, strict=True))
    return product(f"{left},{right}->{new}{out}", *operands, narrow), 0


_product.def_impl(plain_product)
_product.def_abstract_eval(_shape)
ad.primitive_jvps[_product] = _tangent
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
lower_products(plain_product)
