"""Errors that a user can act on. A message is one line: the file, the cause and the remedy."""


class LoudarError(Exception):
    """An input could not be used. The command exits with 1."""


class UsageError(LoudarError, ValueError):
    """The call itself is wrong. The command exits with 2."""
