"""What `restore` and `inspect` share: their options, an early look at their inputs, and their lines of JSON."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from loudar_jax.cli.pipes import Pipes
from loudar_jax.cli.terminal import complain
from loudar_jax.errors import LoudarError
from loudar_jax.storage.locations import locate

PriorName = Annotated[
    str, typer.Option("--prior", metavar="NAME|FOLDER|REPO", help="auto chooses voice or guitar for each recording.")
]
TrackNumber = Annotated[
    int | None, typer.Option("--track", min=1, metavar="N", help="Take the N-th sound track, and not the default one.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print a line of JSON for each recording.")]


def print_json(pipes: Pipes, source: object, **fields: object) -> None:
    print(json.dumps({"file": pipes.as_given(source), **fields}), flush=True)


def tell_failure(pipes: Pipes, source: object, error: LoudarError, as_json: bool) -> None:
    complain(pipes.named(error))
    if as_json:
        print_json(pipes, source, found=[], error=pipes.named(error))


def exit_if_all_refused(pipes: Pipes, inputs: list[str], track: int | None, as_json: bool) -> None:
    """Where every input is a file that its header rules out, say so without waiting for JAX and the prior."""
    from loudar_jax.audio.reading import Track, probe_encoding
    from loudar_jax.restoration.files.targets import is_folder

    errors = {}
    for source in map(locate, inputs):
        if not isinstance(source, Path) or is_folder(source):
            return
        try:
            probe_encoding(Track(source, track))
            return
        except LoudarError as error:
            errors[source] = error
    for path, refusal in errors.items():
        tell_failure(pipes, path, refusal, as_json)
    sys.exit(1)
