"""The `loudar` command: one file a command, which parses, calls one function and prints.

It may import anything, but only when a command runs, so that `--help` needs no JAX.
"""

import os
import sys
from typing import Annotated

import typer

from loudar_jax.cli import check, convert, degrade, demo, encode, evaluate, inspect, listen, restore, sample, train
from loudar_jax.cli.stopping import tidying_on_signals
from loudar_jax.cli.terminal import complain
from loudar_jax.errors import LoudarError, UsageError

app = typer.Typer(
    help="Take unknown effects and damage off vocal and guitar recordings.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(restore.restore)
app.command()(inspect.inspect)
app.command()(demo.demo)
app.command()(check.check)
app.command()(encode.encode)
app.command()(train.train)
app.command()(convert.convert)
app.command()(sample.sample)
app.command()(degrade.degrade)
app.command()(evaluate.evaluate)
app.add_typer(listen.app, name="listen")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"loudar {version('loudar-jax')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    # NumPy's products here are small, and its idle threads would spin on the cores that JAX needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with tidying_on_signals():
            app(arguments, prog_name="loudar")
    except LoudarError as error:
        complain(error)
        sys.exit(2 if isinstance(error, UsageError) else 1)
