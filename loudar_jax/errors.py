"""Errors that a user can act on. A message is one line: the file, the cause and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager


class LoudarError(Exception):
    """An input could not be used. The command exits with 1."""


class UsageError(LoudarError, ValueError):
    """The call itself is wrong. The command exits with 2."""


def no_such_file(path: object) -> LoudarError:
    return LoudarError(f"{path}: no such file. Check the path.")


@contextmanager
def explaining(path: object, action: str, remedy: str = "Check the path and its permissions.") -> Iterator[None]:
    """Turn an OSError in the block into a `LoudarError` that says what could not be done to `path`."""
    try:
        yield
    except OSError as error:
        raise LoudarError(f"{path}: cannot {action} ({error.strerror or error}). {remedy}") from error


def one_line(error: BaseException) -> str:
    """The error's type and all of its message."""
    return " ".join(f"{type(error).__name__}: {error}".split())


def first_line(error: BaseException) -> str:
    """The start of a library's message, which may run to pages."""
    return str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
