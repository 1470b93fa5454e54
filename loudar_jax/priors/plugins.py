"""Running a Python file that the user named: a config, or a plugin. Nothing that is loaded as data comes here."""

import sys
import types
from collections.abc import Iterable
from pathlib import Path

from loudar_jax.errors import UsageError, one_line


def execute(path: Path) -> types.ModuleType:
    code = path.read_bytes()
    if b"\0" in code:  # Python would speak only of null bytes.
        raise SyntaxError("it is not in UTF-8, but perhaps in UTF-16; save it as UTF-8")
    # Dataclasses look their module up by name, and this one must hide no other.
    module = types.ModuleType(f"loudar_user_{path.stem}")
    sys.modules[module.__name__] = module
    module.__file__ = str(path.absolute())
    exec(compile(code, str(path), "exec", dont_inherit=True), vars(module))
    return module


def load_plugins(paths: Iterable[Path]) -> None:
    """Run each file. It may import the modules that lie beside it, as a script can."""
    for path in paths:
        if not path.is_file():
            raise UsageError(f"{path}: no such plugin. Give a Python file that calls lj.register.")
        sys.path.append(str(path.absolute().parent))
        try:
            execute(path)
        except Exception as error:  # The file is the user's own code, and may fail in any way.
            raise UsageError(f"{path}: {one_line(error)}. Run it with python to see where.") from error
