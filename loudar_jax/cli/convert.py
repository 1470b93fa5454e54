from pathlib import Path
from typing import Annotated

import typer

from loudar_jax.cli.terminal import Assignments, Overwrite, complain, say
from loudar_jax.settings import parse_overrides


def convert(
    checkpoint: Annotated[Path, typer.Argument(help="The authors' checkpoint, or a Stable Audio DiT's state dict.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="PRIOR", help="The prior folder to make.")],
    codec: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="A copy of the codec's files, to store in the prior for use offline."),
    ] = None,
    overwrite: Overwrite = False,
    assignments: Assignments = None,
) -> None:
    """Make a prior from a PyTorch checkpoint, without PyTorch.

    --set takes codec (m2l), recipe (paper or released), sample_rate (48000), frames (128), and heads, sign and time_input, which are otherwise measured.
    """  # noqa: E501 (typer keeps line breaks)
    overrides = parse_overrides(assignments or [])
    from loudar_jax.priors.convert.checkpoint import convert_checkpoint

    conversion = convert_checkpoint(checkpoint, output, codec, overrides, overwrite, warn=complain)
    if conversion.errors:
        say("Denoising error on a synthesised phrase (1 is no network):")
    for reading, error in conversion.errors.items():
        say(f"{error:10.3f}  {reading}{'  (chosen)' if reading == conversion.reading else ''}")
    network = conversion.network
    say(f"Wrote {output}: width {network.width}, depth {network.depth}, {conversion.reading}.")
