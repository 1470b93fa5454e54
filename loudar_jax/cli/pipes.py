"""`-` for standard input and output. Audio is read more than once, so each passes through a temporary file."""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from loudar_jax.errors import LoudarError, UsageError, explaining
from loudar_jax.storage.locations import scratch_folder

PIPE = "-"


@dataclass
class Pipes:
    folder: Path
    names: dict[str, str] = field(default_factory=dict)  # what the user calls each temporary file

    def read(self) -> str:
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("-: standard input is a terminal. Pipe audio in, or name a file.")
        path = self.folder / "stdin"
        with explaining("stdin", "keep a copy", "Set TMPDIR to a folder with room."), path.open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        self.names[str(path)] = "stdin"
        return str(path)

    def output_folder(self) -> str:
        if sys.stdout is None or sys.stdout.isatty():
            raise UsageError("-: standard output is a terminal. Redirect it, or give -o a file.")
        return f"{self.folder / 'out'}{os.sep}"

    def send(self, path: Path) -> None:
        try:
            with path.open("rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again at exit
            raise LoudarError(f"stdout: cannot write ({error.strerror}). Check what reads it.") from error

    def as_given(self, source: object) -> str:
        return PIPE if str(source) in self.names else str(source)

    def named(self, message: object) -> str:
        text = str(message)
        for path, name in sorted(self.names.items(), reverse=True):
            text = text.replace(path, name)
        return text


@contextlib.contextmanager
def open_pipes() -> Iterator[Pipes]:
    with scratch_folder() as folder:
        pipes = Pipes(folder)
        try:
            yield pipes
        except LoudarError as error:
            raise type(error)(pipes.named(error)) from None
