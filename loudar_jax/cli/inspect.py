"""`loudar inspect`."""

import json
import sys
from typing import Annotated

import typer

from loudar_jax.cli.pipes import PIPE, open_pipes
from loudar_jax.cli.terminal import Assignments, Plugins, Seed, complain, say
from loudar_jax.plain_text import printable
from loudar_jax.plugins import load_plugins
from loudar_jax.priors.finding import local_prior, means_auto
from loudar_jax.settings import parse_overrides


def inspect(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="Audio, video, folders, or - for a pipe.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each recording.")] = False,
    prior: Annotated[str, typer.Option(metavar="NAME|FOLDER|REPO", help="voice, guitar, auto, or your own.")] = "auto",
    seed: Seed = 0,
    assignments: Assignments = None,
    plugins: Plugins = None,
) -> None:
    """Say which effects and faults each recording has. It takes as long as restoring, and writes no audio."""
    overrides = parse_overrides(assignments or [])
    batch_size, source = overrides.pop("batch_size", None), prior if means_auto(prior) else local_prior(prior) or prior

    from loudar_jax.cli.start_up import prepare_process
    from loudar_jax.restoration.files.inspecting import inspect_files
    from loudar_jax.restoration.findings import in_words
    from loudar_jax.restoration.options import as_priors, make_options

    prepare_process()
    load_plugins(plugins or [])
    options = make_options([each.with_settings(overrides) for each in as_priors(source)], seed, 1.0, batch_size)
    failed = False
    with open_pipes() as pipes:
        piped = pipes.read() if PIPE in inputs else ""
        for path, found, warnings, error in inspect_files([piped if x == PIPE else x for x in inputs], options):
            name, failed = PIPE if str(path) == piped else str(path), failed or bool(error)
            if error:
                complain(pipes.named(error))
            if as_json:
                print(
                    json.dumps({"file": name, "found": found} | ({"error": pipes.named(error)} if error else {})),
                    flush=True,
                )
            elif not error:
                print(printable(f"{pipes.named(path)}: found {in_words(found)}"), flush=True)
            for warning in warnings:
                say(pipes.named(warning))
    sys.exit(int(failed))
