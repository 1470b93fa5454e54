"""Errors that a user can act on. A message is one line: the file, the cause and the remedy."""


class LoudarError(Exception):
    """An input could not be used. The command exits with 1."""


def no_such_file(path: object) -> LoudarError:
    return LoudarError(f"{path}: no such file. Check the path.")


class UsageError(LoudarError, ValueError):
    """The call itself is wrong. The command exits with 2."""
