"""`loudar train`."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from loudar_jax.cli.terminal import Assignments, Plugins, progress_bar, say
from loudar_jax.plugins import load_plugins
from loudar_jax.settings import parse_overrides


def train(
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A folder of clean recordings, one subfolder a performer.")
    ],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="PRIOR", help="The prior folder to write.")],
    config: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|FILE",
            help="personal, finetune, hybrid, regressor, conditional, paper, or a Python file.",
        ),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="Train up to this step.")] = None,
    base: Annotated[str | None, typer.Option("--from", metavar="PRIOR", help="Fine-tune this prior.")] = None,
    degraded: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Degraded twins of DATA, for a supervised model.")
    ] = None,
    assignments: Assignments = None,
    plugins: Plugins = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace another prior that is at PRIOR.")] = False,
) -> None:
    """Train a prior on a folder of recordings. Run it again to resume."""
    from loudar_jax.training.events import Events
    from loudar_jax.training.loop import Stopped
    from loudar_jax.training.train import run_training

    overrides = parse_overrides(assignments or []) | ({} if steps is None else {"steps": steps})
    load_plugins(plugins or [])
    with ExitStack() as open_bar:
        bars: dict[str, Callable[[float, float], None]] = {}

        def advance(phase: str, done: int, total: int) -> None:
            if phase not in bars:
                open_bar.close()
                bars.clear()
                bars[phase] = open_bar.enter_context(progress_bar(phase))
            bars[phase](done, total)

        try:
            run_training(
                data,
                output,
                config,
                overrides,
                base=base,
                degraded=degraded,
                overwrite=overwrite,
                events=Events(say, advance),
            )
        except Stopped as stopped:
            say(stopped)
            raise typer.Exit(128 + stopped.signal) from None
