import shutil
from pathlib import Path
from typing import Annotated

import typer

from loudar_jax.cli.evaluate import Clean, JsonFile, KeepDelay, ResultsFolder, Systems, show
from loudar_jax.cli.terminal import Overwrite, Seed, say

app = typer.Typer(help="Build a webMUSHRA listening test, and analyse its ratings.", no_args_is_help=True)


@app.command()
def build(
    clean: Clean,
    distorted: Annotated[Path, typer.Argument(metavar="DISTORTED", help="The unrestored clips: the anchor.")],
    systems: Systems,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="A new folder for the test.")],
    trials: Annotated[int, typer.Option(min=1, help="The most clips to use, drawn at random.")] = 12,
    keep_delay: KeepDelay = False,
    seed: Seed = 0,
) -> None:
    """Write a webMUSHRA config and loudness-matched audio, with a hidden reference and an anchor."""
    from loudar_jax.evaluation.listening.building import build_test

    built = build_test(
        clean, distorted, systems, output, trials=trials, seed=seed, remove_delay=not keep_delay, notify=say
    )
    say(f"Trials: {built.trials}. Conditions: {', '.join(built.conditions)}.")
    say(f"Merge {output / 'configs'} into webMUSHRA's configs folder, and open its page with ?config={built.config}")


@app.command()
def analyse(
    results: Annotated[Path, typer.Argument(metavar="RESULTS.csv", help="The mushra.csv that webMUSHRA wrote.")],
    only: Annotated[str, typer.Option(metavar="PATTERN", help="Use only these trial ids, such as '*gsm*'.")] = "*",
    screen: Annotated[bool, typer.Option("--screen", help="Leave out listeners who miss the reference.")] = False,
    output: ResultsFolder = None,
    json_file: JsonFile = None,
    overwrite: Overwrite = False,
) -> None:
    """Give medians and Wilcoxon signed-rank tests, and with -o a box plot."""
    from loudar_jax.evaluation.listening.analysis import analyse_file, median_table, wilcoxon_table
    from loudar_jax.evaluation.reporting.tables import as_text

    analysis = analyse_file(
        results, only=only, screen=screen, folder=output, json_file=json_file, overwrite=overwrite, notify=say
    )
    width = shutil.get_terminal_size().columns
    show("\n".join(as_text(table(analysis), width) for table in (median_table, wilcoxon_table)))
