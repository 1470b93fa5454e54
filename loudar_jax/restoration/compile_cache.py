"""Keep compiled programs between runs of a command."""

import os

import jax

from loudar_jax.weights.downloads import cache_folder


def use_compile_cache() -> None:
    """In the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another. Call it before compiling."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = cache_folder() / "compiled"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # no home, or a read-only one: compile each time
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
