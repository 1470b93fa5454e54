"""What a command sets for its whole process, before JAX starts. The library leaves these to its caller."""

import contextlib
import ctypes
import glob
import os
import platform
import re
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax

from loudar_jax.priors.downloads import cache_folder

MOST_CPU_DEVICES = 8  # each holds a segment in memory
_DAMAGED_ENTRY = r"Error reading persistent compilation cache entry for '([^'/]+)'"
# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -2, -3, -4, -8


def prepare_process() -> None:
    use_compile_cache()
    use_every_core()
    keep_freed_memory()
    if jax.config.values["jax_enable_compilation_cache"]:
        from loudar_jax.restoration.programs import keep_programs

        keep_programs(_writable("traced"))


def use_every_core() -> None:
    """One CPU device a core. A small network's products are too small to share out, but its segments are not."""
    if jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(RuntimeError):  # JAX has started already
        jax.config.update("jax_num_cpu_devices", min(cores, MOST_CPU_DEVICES))


def keep_freed_memory() -> None:
    """glibc gives large blocks back to the kernel at once, and each step then waits for the same pages again."""
    _set_allocator({_M_TRIM_THRESHOLD: 2**28, _M_TOP_PAD: 2**26, _M_MMAP_THRESHOLD: 2**25})


def reuse_training_memory() -> None:
    """On a CPU, a training step's temporaries are one block, larger than any heap but the main one can keep."""
    if not any(map(find_spec, ("libtpu", "jax_plugins"))):  # One heap would slow a large host's loading threads.
        _set_allocator({_M_ARENA_MAX: 1, _M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: 2**31 - 1})


def _set_allocator(options: dict[int, int]) -> None:
    if platform.libc_ver()[0] == "glibc":
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def use_compile_cache() -> None:
    """In the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another."""
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _writable("compiled")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    if folder_in_use := jax.config.values["jax_compilation_cache_dir"]:
        _drop_damaged_entries(Path(folder_in_use))


def _drop_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, and compiles again, but never writes over one that is there."""
    show = warnings.showwarning

    def drop(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (damaged := re.match(_DAMAGED_ENTRY, str(message))):
            return show(message, *where, **more)
        for entry in folder.glob(f"{glob.escape(damaged[1])}-*-cache"):  # it names the program, but not which entry
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _DAMAGED_ENTRY)
    warnings.showwarning = drop


def _writable(name: str) -> Path | None:
    """None with no home, or a read-only one. Each run then does the work again."""
    try:
        folder = cache_folder() / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
