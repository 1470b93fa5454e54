"""What the commands share: common options, and messages and progress on stderr."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, Task, TaskProgressColumn, TextColumn, TimeRemainingColumn

from loudar_jax.plain_text import printable

LOG_EVERY_SECONDS = 30.0

Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a setting. May be repeated.")
]
Plugins = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE", help="Run this Python file first, to register your own parts."),
]


def say(message: object) -> None:
    """Print one line. File names are users' text, so no markup or control character in them takes effect."""
    print(printable(str(message)) + "\n", end="", file=sys.stderr, flush=True)  # in one write, as threads share it


def complain(error: object) -> None:
    say(f"loudar: {error}")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    """Yield `advance(done, total)`. A terminal shows a bar, and a log gets a line now and then."""
    console, ended = Console(stderr=True), threading.Event()
    columns = TextColumn(label, markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    # Rich prints stdout above the bar, by way of stderr. That is right only where both are the terminal.
    shared = bool(sys.stdout and sys.stdout.isatty())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=shared
    ) as progress:
        task = progress.add_task(label, total=None)
        if not console.is_terminal:
            threading.Thread(target=_log, args=(progress.tasks[0], ended), daemon=True).start()
        try:
            yield lambda done, total: progress.update(task, completed=done, total=total)
        finally:
            ended.set()


def _log(task: Task, ended: threading.Event) -> None:
    """Print by the clock, since one step can take minutes, and ever more seldom, since a run can take days."""
    while not ended.wait(max(LOG_EVERY_SECONDS, (task.elapsed or 0) / 10)):
        say(f"{task.description}: {task.percentage:.0f}% after {timedelta(seconds=round(task.elapsed or 0))}")
