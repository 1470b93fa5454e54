"""`loudar train`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from loudar_jax.cli.terminal import Assignments, Plugins, progress_bar, say
from loudar_jax.errors import UsageError
from loudar_jax.priors.plugins import load_plugins
from loudar_jax.settings import parse_overrides

if TYPE_CHECKING:
    from loudar_jax.training.events import Events

Degraded = Annotated[
    str | None, typer.Option(metavar="FOLDER", help="The same takes as DATA, degraded, for a supervised model.")
]


def train(
    data: Annotated[
        str | None,
        typer.Argument(
            metavar="DATA",
            help="A folder of clean recordings, one subfolder a performer; WebDataset tars; or what `encode` wrote.",
        ),
    ] = None,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="PRIOR", help="The prior folder to write.")
    ] = None,
    resume: Annotated[
        str | None, typer.Option(metavar="PRIOR", help="Go on with the run whose -o this was, as it was begun.")
    ] = None,
    config: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|FILE",
            help="personal, finetune, hybrid, regressor, conditional, codec, latent, paper, or a Python file.",
        ),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="Train up to this step.")] = None,
    base: Annotated[str | None, typer.Option("--from", metavar="PRIOR", help="Fine-tune this prior.")] = None,
    degraded: Degraded = None,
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
    if resume and (output or config):
        raise UsageError(f"{'-o' if output else '--config'}: --resume takes that from the run. Leave it out.")
    if not (resume or (data and output)):
        raise UsageError(f"{'-o PRIOR' if data else 'DATA'}: is missing. Give DATA and -o PRIOR, or --resume PRIOR.")

    import jax

    from loudar_jax.backend.cpu import keep_freed_memory, reuse_training_memory
    from loudar_jax.cli.start_up import use_compile_cache
    from loudar_jax.training.planning.dry_run import dry_run
    from loudar_jax.training.preparing.resuming import stored_request
    from loudar_jax.training.preparing.setup import Request
    from loudar_jax.training.train import run_training

    overrides = parse_overrides(assignments or []) | ({} if steps is None else {"steps": steps})
    request = stored_request(resume, overrides) if resume else Request(str(data), str(output), config, overrides)
    moved: dict[str, Any] = {"data": data, "base": base, "degraded": degraded, "plugins": plugins}
    request = request._replace(overwrite=overwrite, **{name: given for name, given in moved.items() if given})
    if slice_name:  # The estimate needs no accelerator, so it leaves this host's to whatever is running.
        jax.config.update("jax_platforms", "cpu")
    use_compile_cache()
    keep_freed_memory()
    reuse_training_memory()
    load_plugins(request.plugins)
    with reporting() as events:
        if not dry:
            return run_training(request, events, profile)
        report = dry_run(request, slice_name, utilisation, events)
    print("\n".join(report))


@contextmanager
def reporting() -> Iterator["Events"]:
    """Show a job's notes, and a bar for each of its phases. If a signal stops it, exit as that signal would."""
    from loudar_jax.training.cluster.agreement import Stopped
    from loudar_jax.training.events import Events

    with ExitStack() as open_bar:
        bars: dict[str, Callable[[float, float], None]] = {}

        def advance(phase: str, done: int, total: int) -> None:
            if phase not in bars:
                open_bar.close()
                bars.clear()
                bars[phase] = open_bar.enter_context(progress_bar(phase))
            bars[phase](done, total)

        try:
            yield Events(say, advance)
        except Stopped as stopped:
            say(stopped)
            raise typer.Exit(128 + stopped.signal) from None
