"""What a command sets for its whole process, before JAX starts. The library leaves these to its caller."""

import os
from pathlib import Path

import jax

from loudar_jax.backend.cpu import keep_freed_memory
from loudar_jax.priors.downloads import cache_folder


def prepare_process() -> None:
    use_compile_cache()
    keep_freed_memory()


def use_compile_cache() -> None:
    """Turn on JAX's compile cache in the user's cache folder, unless JAX_COMPILATION_CACHE_DIR is set."""
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _writable("compiled")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def _writable(name: str) -> Path | None:
    """Make a subfolder of the cache. None if the home folder is missing or read-only."""
    try:
        folder = cache_folder() / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
