from pathlib import Path
from typing import Annotated

import typer

from loudar_jax.cli.terminal import Assignments, Overwrite, Plugins, Seed, say
from loudar_jax.priors.plugins import load_plugins
from loudar_jax.settings import parse_overrides


def sample(
    output: Annotated[Path, typer.Option("--output", "-o", help="The audio file to write.")],
    prior: Annotated[str, typer.Option(help="A bundled name, a prior folder, or a hub repo.")] = "voice",
    seconds: Annotated[float, typer.Option(help="The length, up to 60.")] = 5.0,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    assignments: Assignments = None,
    plugins: Plugins = None,
) -> None:
    """Draw audio from a prior alone, to hear what it has learned."""
    overrides = parse_overrides(assignments or [])
    from loudar_jax.audio.samples import gain_drop
    from loudar_jax.cli.start_up import use_compile_cache
    from loudar_jax.restoration.sample import sample_to_file

    use_compile_cache()
    load_plugins(plugins or [])
    drop = gain_drop(sample_to_file(output, prior, seconds, seed, overrides, overwrite))
    say(f"Wrote {output}" + (f", lowered by {drop} so as not to clip." if drop else "."))
