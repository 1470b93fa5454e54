"""`loudar demo`."""

from pathlib import Path
from typing import Annotated

import typer

from loudar_jax.cli.terminal import progress_bar, say


def demo(
    file: Annotated[Path | None, typer.Argument(readable=False, help="A vocal of your own.")] = None,
    out: Annotated[Path, typer.Option("-o", "--output", metavar="FOLDER", help="Where the results go.")] = Path(
        "loudar-demo"
    ),
) -> None:
    """Restore your file, or a synthesised phrase, and draw it before and after."""
    from loudar_jax.cli.start_up import prepare_process
    from loudar_jax.restoration.demo import run_demo

    prepare_process()
    with progress_bar("Restoring") as advance:
        written = run_demo(file, out, advance)
    for path in written:
        say(f"Wrote {path}")
