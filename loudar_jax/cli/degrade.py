"""`loudar degrade`."""

from pathlib import Path
from typing import Annotated

import typer

from loudar_jax.cli.terminal import Assignments, Overwrite, Seed, complain, progress_bar, say
from loudar_jax.settings import parse_overrides

_EFFECTS = (
    "diffvox, capture, clip, crush, gsm, room, echo, amp, noise, lowpass, eq, compress, multiband, deess, gate, "
    "saturate, double, codec, or random for chains."
)


def degrade(
    inputs: Annotated[list[Path], typer.Argument(metavar="INPUT", readable=False, help="Dry audio files or folders.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="A folder, or a file for one recording.")],
    effect: Annotated[str, typer.Option(metavar="NAME", help=_EFFECTS)],
    presets: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="DiffVox's presets, .nam files for capture, or impulse responses for room."
        ),
    ] = None,
    preset: Annotated[
        int | None, typer.Option(metavar="ROW", help="Use this preset, counted from 0, and do not deal them out.")
    ] = None,
    keep_level: Annotated[
        bool, typer.Option("--keep-level", help="Do not bring diffvox's input to -18 LUFS. No other effect does that.")
    ] = False,
    seed: Seed = 0,
    assignments: Assignments = None,
    overwrite: Overwrite = False,
) -> None:
    """Put dry recordings through an effect, with a manifest of what was done to each.

    Settings are drawn for each clip. Fix any that the manifest shows with --set, or try --set strength=0.8.
    """
    from loudar_jax.evaluation.datasets.degrade import degrade_files

    overrides = parse_overrides(assignments or [])
    with progress_bar("Degrading") as advance:
        summary = degrade_files(
            inputs,
            output,
            effect,
            presets,
            preset=preset,
            keep_level=keep_level,
            seed=seed,
            overrides=overrides,
            overwrite=overwrite,
            progress=advance,
            notify=complain,
        )
    for failure in summary.failures:
        complain(failure)
    if summary.written or summary.kept:
        counts = {"written": len(summary.written), "already there": len(summary.kept), "failed": len(summary.failures)}
        tally = ", ".join(f"{count} {label}" for label, count in counts.items() if count)
        say(f"{output}: {tally}. What was done is in {summary.manifest}.")
    if summary.failures:
        raise typer.Exit(1)
