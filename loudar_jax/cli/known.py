"""`loudar restore --known`."""

import sys
from pathlib import Path

import typer

from loudar_jax.cli.terminal import complain, progress_bar, say
from loudar_jax.errors import UsageError
from loudar_jax.priors.finding import means_auto
from loudar_jax.priors.plugins import load_plugins
from loudar_jax.settings import Settings

_TAKEN = ("inputs", "out", "prior", "seed", "steps", "overwrite", "assignments", "plugins", "known")


def restore_known(context: typer.Context, manifest: Path, settings: Settings) -> None:
    given = context.params
    for option in context.command.params:
        if option.name not in _TAKEN and given[str(option.name)] not in (option.default, (), []):
            raise UsageError(f"{option.opts[0]}: does nothing with --known. Leave it out.")
    if not given["out"] or means_auto(given["prior"]):
        raise UsageError("--known: needs a folder and a prior. Add -o FOLDER and, say, --prior voice-latent.")

    from loudar_jax.cli.start_up import prepare_process
    from loudar_jax.evaluation.baselines import known_operator
    from loudar_jax.priors.loading import load_prior

    prepare_process()
    load_plugins([Path(each) for each in given["plugins"] or ()])
    arguments = given["inputs"], given["out"], manifest, load_prior(given["prior"]), given["seed"]
    with progress_bar("Restoring") as advance:
        failures = known_operator.restore_known(
            *arguments, settings=settings, overwrite=given["overwrite"], progress=advance, notify=say
        )
    for failure in failures:
        complain(failure)
    sys.exit(int(bool(failures)))
