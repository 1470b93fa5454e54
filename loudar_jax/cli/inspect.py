"""`loudar inspect`."""

import sys
from typing import Annotated

import typer

from loudar_jax.cli.inputs import AsJson, PriorName, TrackNumber, exit_if_all_refused, print_json, tell_failure
from loudar_jax.cli.pipes import PIPE, open_pipes
from loudar_jax.cli.terminal import Assignments, Plugins, Seed, progress_bar, say
from loudar_jax.plain_text import printable
from loudar_jax.priors.finding import local_prior, means_auto
from loudar_jax.priors.plugins import load_plugins
from loudar_jax.settings import parse_overrides


def inspect(
    context: typer.Context,
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="Audio, video, folders, or - for a pipe.")],
    as_json: AsJson = False,
    track: TrackNumber = None,
    prior: PriorName = "auto",
    seed: Seed = 0,
    assignments: Assignments = None,
    plugins: Plugins = None,
) -> None:
    """Say which effects and faults each recording has. It takes as long as restoring, and writes no audio."""
    overrides = parse_overrides(assignments or [])
    batch_size, source = overrides.pop("batch_size", None), prior if means_auto(prior) else local_prior(prior) or prior
    pipes = context.with_resource(open_pipes())
    piped = pipes.read() if PIPE in inputs else ""
    inputs = [piped if name == PIPE else name for name in inputs]
    exit_if_all_refused(pipes, inputs, track, as_json)

    from loudar_jax.cli.start_up import prepare_process
    from loudar_jax.restoration.files.inspecting import inspect_files
    from loudar_jax.restoration.findings import in_words
    from loudar_jax.restoration.options import as_priors, make_options

    prepare_process()
    load_plugins(plugins or [])
    options = make_options([each.with_settings(overrides) for each in as_priors(source)], seed, 1.0, batch_size)
    failed = False
    with progress_bar("Inspecting") as advance:
        for path, found, notes, error in inspect_files(inputs, options, track, advance):
            if error:
                failed = True
                tell_failure(pipes, path, error, as_json)
            elif as_json:
                print_json(pipes, path, found=found)
            else:
                print(printable(f"{pipes.named(path)}: found {in_words(found)}"), flush=True)
            for note in notes:
                say(pipes.named(note))
    sys.exit(int(failed))
