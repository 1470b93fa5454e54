"""What a command sets for its whole process, before JAX starts. The library leaves these to its caller."""

import contextlib
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

from loudar_jax.backend.cpu import keep_freed_memory
from loudar_jax.priors.downloads import cache_folder

_DAMAGED_ENTRY = r"Error reading persistent compilation cache entry for '([^'/]+)'"


def prepare_process() -> None:
    use_compile_cache()
    keep_freed_memory()


def use_compile_cache() -> None:
    """Turn on JAX's compile cache in the user's cache folder, unless JAX_COMPILATION_CACHE_DIR is set."""
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _writable("compiled")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    if folder_in_use := jax.config.values["jax_compilation_cache_dir"]:
        _drop_damaged_entries(Path(folder_in_use))


def _drop_damaged_entries(folder: Path) -> None:
    """Delete the cache entries that JAX warns it cannot read, since it never replaces them itself."""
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
    """Make a subfolder of the cache. None if the home folder is missing or read-only."""
    try:
        folder = cache_folder() / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
