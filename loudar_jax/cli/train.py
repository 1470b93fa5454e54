"""`loudar train`."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Annotated

import typer

from loudar_jax.cli.terminal import Assignments, Plugins, progress_bar, say
from loudar_jax.errors import UsageError
from loudar_jax.plugins import load_plugins
from loudar_jax.settings import parse_overrides


def train(
    data: Annotated[
        str,
        typer.Argument(
            metavar="DATA", help="A folder of clean recordings, one subfolder a performer. It may be in a bucket."
        ),
    ],
    output: Annotated[str, typer.Option("-o", "--output", metavar="PRIOR", help="The prior folder to write.")],
    config: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|FILE",
            help="personal, finetune, hybrid, regressor, conditional, codec, latent, paper, or a Python file.",
        ),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="Train up to this step.")] = None,
    base: Annotated[str | None, typer.Option("--from", metavar="PRIOR", help="Fine-tune this prior.")] = None,
    degraded: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="The same takes as DATA, degraded, for a supervised model.")
    ] = None,
    assignments: Assignments = None,
    plugins: Plugins = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace another prior that is at PRIOR.")] = False,
    dry: Annotated[bool, typer.Option("--dry-run", help="Check every place, and estimate memory and time.")] = False,
    slice_name: Annotated[
        str | None, typer.Option("--slice", metavar="NAME", help="For --dry-run: v4-32, 8xH100 or the like.")
    ] = None,
    utilisation: Annotated[float, typer.Option(help="For --dry-run: the share of the devices' peak to assume.")] = 0.3,
    profile: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="Write a trace of five steps, for XProf.")
    ] = None,
) -> None:
    """Train a prior on a folder of recordings. Run it again to resume."""
    if slice_name and not dry:
        raise UsageError("--slice: names the hardware for an estimate. Add --dry-run, or leave it out.")

    from loudar_jax.backend.cpu import keep_freed_memory, reuse_training_memory
    from loudar_jax.cli.start_up import use_compile_cache
    from loudar_jax.training.cluster.agreement import Stopped
    from loudar_jax.training.events import Events
    from loudar_jax.training.planning.dry_run import dry_run
    from loudar_jax.training.preparing.setup import Request
    from loudar_jax.training.train import run_training

    overrides = parse_overrides(assignments or []) | ({} if steps is None else {"steps": steps})
    use_compile_cache()
    keep_freed_memory()
    reuse_training_memory()
    load_plugins(plugins or [])
    with ExitStack() as open_bar:
        bars: dict[str, Callable[[float, float], None]] = {}

        def advance(phase: str, done: int, total: int) -> None:
            if phase not in bars:
                open_bar.close()
                bars.clear()
                bars[phase] = open_bar.enter_context(progress_bar(phase))
            bars[phase](done, total)

        request, events = Request(data, output, config, overrides, base, degraded, overwrite), Events(say, advance)
        try:
            if dry:
                report = dry_run(request, slice_name, utilisation, events)
                open_bar.close()
                for line in report:
                    print(line)
            else:
                run_training(request, events, profile)
        except Stopped as stopped:
            say(stopped)
            raise typer.Exit(128 + stopped.signal) from None
