"""Tuning for XLA on a CPU, and for the allocator under it. docs/performance.md has what each gains."""

import ctypes
import os
import platform
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from loudar_jax.settings import T

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -2, -3, -4, -8


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def pin(x: Array) -> Array:
    """The identity. On a CPU it makes XLA compute the gradient at `x` once, and store it.

    XLA's CPU compiler fuses a sum into each operation that reads it. The gradient of a residual stream is a sum over
    all later layers, so it is recomputed in every layer, at a cost that grows with the square of the depth. XLA never
    duplicates a division, so we divide by a value that it cannot prove to be 1. Optimisation barriers do not help.
    """
    return by_platform(lambda x: x / jnp.where(jnp.isnan(x), 3, 1).astype(x.dtype), lambda x: x, x)


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *operands: Any) -> T:
    """Branch on the platform at lowering, so that a program exported for a TPU gets the TPU's form."""
    return jax.lax.platform_dependent(*operands, cpu=on_cpu, default=elsewhere)


def low_memory_options() -> dict[str, Any]:
    """Options for the outermost `jit` of a large program. Left alone, XLA orders a CPU's work for concurrency."""
    return _accepted(xla_cpu_scheduler_type="CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")


def quick_compile_options() -> dict[str, Any]:
    """Options for a program that is mostly FFTs and products, which run in libraries however it is compiled."""
    lighter = _accepted(xla_backend_optimization_level=1, xla_llvm_disable_expensive_passes=True)
    return lighter | _accepted(xla_cpu_use_fusion_emitters=False)


@cache
def _accepted(**options: Any) -> dict[str, Any]:
    """The options if the backend is a CPU and this release of XLA has them, or else none."""
    if not is_cpu():
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_freed_memory() -> None:
    """Stop glibc from returning large blocks to the kernel, or each step faults the same pages in again."""
    _set_allocator({_M_TRIM_THRESHOLD: 2**28, _M_TOP_PAD: 2**26, _M_MMAP_THRESHOLD: 2**25})
    if not _has_an_accelerator():  # In one heap, each thread can use what the others have freed.
        _set_allocator({_M_ARENA_MAX: 1})


def reuse_training_memory() -> None:
    """Serve even the largest allocations from that heap, so that it keeps a CPU training step's temporaries."""
    if not _has_an_accelerator():
        _set_allocator({_M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: 2**31 - 1})


def _has_an_accelerator() -> bool:
    """Asked before JAX starts. Such a host has many loading threads, which one heap would slow."""
    return any(map(find_spec, ("libtpu", "jax_plugins")))


def _set_allocator(options: dict[int, int]) -> None:
    if platform.libc_ver()[0] == "glibc":
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def host_device() -> jax.Device:
    """A CPU device for preparing data, or else the first device if JAX_PLATFORMS excludes the CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]
