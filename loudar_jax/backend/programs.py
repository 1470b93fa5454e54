"""Programs that compile in the background, and whose traces can be kept on disk.

JAX's own cache keeps what is compiled, but finds it by the traced program, and tracing takes as long as a short clip.
"""

import contextlib
import hashlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import flax
import jax
import optax
from jax import export

from loudar_jax.digests import code_digest, digest_of
from loudar_jax.errors import LoudarError
from loudar_jax.files import atomic_file

_CHECK_BYTES = 32
_folder: Path | None = None
_compiled: dict[Path, Future[Any]] = {}
_compilers = ThreadPoolExecutor(3)


def keep_programs(folder: Path | None) -> None:
    """Set the process's folder of traced programs. They are StableHLO, with no weights and no Python."""
    global _folder
    _folder = folder


def start_compiling(function: Any, arguments: tuple[Any, ...], name: str | None) -> Callable[..., Any]:
    """A jitted `function`, for arguments of these shapes and shardings. Calling the result waits for the compiler.

    `name` must stand for all that the program depends on, but the code and the arguments' shapes. With None, nothing
    is kept.
    """
    if name is None or _folder is None:
        return function
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding) for leaf in leaves]
    path = _folder / _file_name(name, shapes)
    if path not in _compiled:
        if (traced := _read(path)) is None:
            traced = export.export(jax.jit(lambda *flat: function(*jax.tree.unflatten(structure, flat))))(*shapes)
            # By way of its bytes, or the next run's program would differ, and be compiled again.
            traced = export.deserialize(_write(path, traced.serialize()))
        _compiled[path] = _compilers.submit(jax.jit(traced.call).lower(*shapes).compile)
    return lambda *given: _compiled[path].result()(*jax.tree.leaves(given))


def _file_name(name: str, shapes: list[jax.ShapeDtypeStruct]) -> str:
    device = jax.local_devices()[0]
    settings = {key: value for key, value in jax.config.values.items() if "cache" not in key}
    versions = [package.__version__ for package in (jax, flax, optax)]
    about = [name, code_digest(), versions, device.platform, device.device_kind, sorted(settings.items())]
    return digest_of(repr([about, [(each, each.sharding) for each in shapes]]))


def _read(path: Path) -> export.Exported | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    check, program = content[:_CHECK_BYTES], content[_CHECK_BYTES:]
    return export.deserialize(bytearray(program)) if hashlib.sha256(program).digest() == check else None


def _write(path: Path, program: bytearray) -> bytearray:
    with contextlib.suppress(OSError, LoudarError), atomic_file(path) as temporary:  # a full disk only costs time
        temporary.write_bytes(hashlib.sha256(program).digest() + program)
    return program
