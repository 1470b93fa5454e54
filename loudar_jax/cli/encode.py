"""`loudar encode`."""

from typing import Annotated

import typer

from loudar_jax.cli.terminal import Assignments, Plugins, say
from loudar_jax.cli.train import Degraded, reporting
from loudar_jax.priors.plugins import load_plugins
from loudar_jax.settings import parse_overrides


def encode(
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="A folder of clean recordings, or of WebDataset tars of them.")
    ],
    output: Annotated[str, typer.Option("-o", "--output", metavar="LATENTS", help="The folder to write.")],
    codec: Annotated[
        str | None, typer.Option(metavar="NAME", help="m2l, or another codec. By default, the config's.")
    ] = None,
    config: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="The training config to encode for. By default, paper.")
    ] = None,
    degraded: Degraded = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Encode only the I-th of N shares of the files, from 0.")
    ] = None,
    assignments: Assignments = None,
    plugins: Plugins = None,
) -> None:
    """Encode a corpus once, for any number of training runs. Run it again to resume."""
    from loudar_jax.cli.start_up import use_compile_cache
    from loudar_jax.restoration.files.shares import parse_shard, slurm_shard
    from loudar_jax.training.encoding.encode import encode_corpus

    overrides = parse_overrides(assignments or []) | ({"codec.name": codec} if codec else {})
    share = parse_shard(shard) if shard else slurm_shard()
    if share and not shard:
        say(f"Taking share {share[0]}/{share[1]}, as a task of a Slurm array. To take every file, add --shard 0/1.")
    use_compile_cache()
    load_plugins(plugins or [])
    with reporting() as events:
        encode_corpus(data, output, config, overrides, degraded, share or (0, 1), events)
