import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from loudar_jax.cli.terminal import Overwrite, Seed, progress_bar, say

Clean = Annotated[Path, typer.Argument(metavar="CLEAN", help="A folder of clean clips.")]
Systems = Annotated[
    list[str],
    typer.Argument(metavar="SYSTEM...", help="Folders of outputs with the same stems, as FOLDER or NAME=FOLDER."),
]
ResultsFolder = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FOLDER", help="Write JSON, CSV, LaTeX and a plot here.")
]
KeepDelay = Annotated[bool, typer.Option("--keep-delay", help="Do not move late or early outputs into time.")]
JsonFile = Annotated[Path | None, typer.Option("--json", metavar="FILE", help="Write all results to this file.")]


def evaluate(
    clean: Clean,
    systems: Systems,
    embedding: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="mel-stats (the default), a transformers audio model such as openai/whisper-tiny, or the paper's "
            "clap, afx-rep, fxencoder and singer; the last three can run code from their weights. May be repeated.",
        ),
    ] = None,
    metrics: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="Some of mel,stft,si-sdr,estoi,cosine,kad, in your order. By default, all."),
    ] = None,
    codec_alone: Annotated[
        str | None,
        typer.Option(metavar="PRIOR", help="Add a row for this prior's codec, given each clean clip's latent."),
    ] = None,
    output: ResultsFolder = None,
    json_file: JsonFile = None,
    keep_delay: KeepDelay = False,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Measure how far each system's outputs are from the clean clips.

    List the distorted clips first. Give one NAME to several folders to pool them as seeds of one system.
    """
    from loudar_jax.evaluation.comparing import compare_folders
    from loudar_jax.evaluation.reporting.report import summary_table
    from loudar_jax.evaluation.reporting.tables import as_text

    with progress_bar("Scoring") as advance:
        results = compare_folders(
            clean,
            systems,
            embedding or (),
            metrics=metrics or (),
            codec_alone=codec_alone,
            folder=output,
            json_file=json_file,
            seed=seed,
            remove_delay=not keep_delay,
            overwrite=overwrite,
            notify=say,
            advance=advance,
        )
    show(as_text(summary_table(results), shutil.get_terminal_size().columns, sys.stdout.isatty()))
    raise typer.Exit(1 if results.failed else 0)


def show(text: str) -> None:
    """Print results. A stream that lacks a symbol, as a Windows pipe does, gets a stand-in."""
    encoding = sys.stdout.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.translate(str.maketrans("−↓↑†", "-v^*"))
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="")
