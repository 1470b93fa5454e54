"""Accelerators by the names that they are rented under, with their published peaks."""

import re
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp

from loudar_jax.backend.operations import project
from loudar_jax.backend.precision import resolve_precision
from loudar_jax.errors import UsageError


class Chip(NamedTuple):
    bfloat16: float  # dense TFLOP/s
    float32: float  # a TPU makes one such product from six of bfloat16
    gigabytes: float
    counted: int = 1  # how many it counts for in a slice's name
    a_host: int = 4


class Slice(NamedTuple):
    name: str
    devices: int
    processes: int  # each with a loader of its own
    precision: str
    flops: float  # a second, of one device at its peak
    memory: float | None  # bytes, of one device


_TPUS = {
    "v4": Chip(275, 275 / 6, 34.4, counted=2),
    "v5litepod": Chip(197, 197 / 6, 17.2),
    "v5e": Chip(197, 197 / 6, 17.2),
    "v5p": Chip(459, 459 / 6, 103, counted=2),
    "v6e": Chip(920, 920 / 6, 34.4),
    "tpu7x": Chip(2307 / 2, 2307 / 12, 103, a_host=8),  # each half of a chip is a device
}
_GPUS = {
    "A100": Chip(312, 19.5, 40),
    "A100-80GB": Chip(312, 19.5, 80),
    "H100": Chip(989, 67, 80),
    "H200": Chip(989, 67, 141),
}
_GPU_MEMORY_SHARE = 0.75  # that JAX takes, unless XLA_PYTHON_CLIENT_MEM_FRACTION says otherwise
_MATRIX = 1024


def named_slice(name: str, precision: str) -> Slice:
    """Look up a name such as v4-32. Processes are as `scripts/launch` starts them: one a TPU host, or a GPU."""
    tpu = re.fullmatch(r"(\w+)-([1-9]\d{0,5})", name.lower())
    gpu = re.fullmatch(r"(?:([1-9]\d{0,5}) ?[X×] ?)?(.+)", name.upper())
    if tpu and (chip := _TPUS.get(tpu[1])) and int(tpu[2]) % chip.counted == 0:
        devices = int(tpu[2]) // chip.counted
        processes = 1 if chip.counted == 1 and devices <= 8 else -(-devices // chip.a_host)
    elif gpu and (chip := _GPUS.get(gpu[2])):
        devices = processes = int(gpu[1] or 1)
        chip = chip._replace(gigabytes=_GPU_MEMORY_SHARE * chip.gigabytes)
    else:
        raise UsageError(f"--slice {name}: expected a name such as v4-32 or 8xH100, of {', '.join([*_TPUS, *_GPUS])}.")
    precision = "bfloat16" if precision == "auto" else precision
    return Slice(name, devices, processes, precision, 1e12 * getattr(chip, precision), 1e9 * chip.gigabytes)


def slice_at_hand(precision: str) -> Slice:
    """Describe this machine's devices, with the peak that one reaches now on a large product."""
    device, precision = jax.local_devices()[0], resolve_precision(precision)
    size = _MATRIX if device.platform == "cpu" else 8 * _MATRIX
    matrix, product, seconds = jnp.ones((size, size)), jax.jit(lambda x: project(x, x, precision)), []
    for _ in range(4):
        began = time.perf_counter()
        product(matrix).block_until_ready()
        seconds.append(time.perf_counter() - began)
    memory = (device.memory_stats() or {}).get("bytes_limit")
    flops = 2 * size**3 / min(seconds)
    return Slice(f"the {device.device_kind} at hand", jax.device_count(), jax.process_count(), precision, flops, memory)
