"""`loudar restore`."""

import gc
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from loudar_jax.cli.inputs import AsJson, PriorName, TrackNumber, exit_if_all_refused, print_json, tell_failure
from loudar_jax.cli.known import restore_known
from loudar_jax.cli.pipes import PIPE, Pipes, open_pipes
from loudar_jax.cli.stopping import die_of
from loudar_jax.cli.terminal import Assignments, Overwrite, Plugins, Seed, progress_bar, say
from loudar_jax.effects.kinds import EFFECT_KINDS, kinds_to_keep
from loudar_jax.errors import UsageError
from loudar_jax.priors.finding import local_prior, means_auto
from loudar_jax.priors.plugins import load_plugins
from loudar_jax.settings import Settings, parse_overrides
from loudar_jax.storage.locations import Location, locate

if TYPE_CHECKING:
    from loudar_jax.priors.prior import Prior
    from loudar_jax.restoration.files.jobs import Outcome
    from loudar_jax.storage.profiling import Trace

_WEEK = 7 * 24 * 3600
_KINDS_NAMED = 5
_TRACED_SECONDS = 10


def restore(
    context: typer.Context,
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Audio, video or folders, local or in a bucket. - reads a pipe."),
    ],
    out: Annotated[
        str | None,
        typer.Option(
            "-o", "--output", metavar="OUT", help="A file, a folder, or - for a pipe. By default, INPUT.restored."
        ),
    ] = None,
    prior: PriorName = "auto",
    seed: Seed = 0,
    steps: Annotated[int | None, typer.Option(min=1, help="Sampler steps. By default, the prior's own.")] = None,
    strength: Annotated[float, typer.Option(min=0, max=1, help="From 0, untouched, to 1, fully restored.")] = 1.0,
    report: Annotated[bool, typer.Option("--report", help="Write a page to listen to and see each result.")] = False,
    overwrite: Overwrite = False,
    assignments: Assignments = None,
    plugins: Plugins = None,
    fast: Annotated[bool, typer.Option("--fast", help="Less time, for a little less removed.")] = False,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Take the I-th of N shares, from 0. A Slurm array finds its own.")
    ] = None,
    profile: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="Write a trace of the start, for XProf.")
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="KINDS", help=f"Remove these alone: {', '.join(EFFECT_KINDS)}.")
    ] = None,
    keep: Annotated[list[str] | None, typer.Option(metavar="KINDS", help="Keep these, as in tone,dynamics.")] = None,
    removed: Annotated[bool, typer.Option("--removed", help="Also write what was taken away.")] = False,
    format: Annotated[
        str | None, typer.Option(metavar="wav|flac|…", help="By default, the input's if lossless.")
    ] = None,
    rate: Annotated[int | None, typer.Option(metavar="HZ", help="Resample the output.")] = None,
    mono: Annotated[bool, typer.Option("--mono", help="Mix the output down.")] = False,
    name: Annotated[str | None, typer.Option(metavar="TEMPLATE", help="For each output, as in {stem}_dry.")] = None,
    track: TrackNumber = None,
    as_json: AsJson = False,
    known: Annotated[
        Path | None, typer.Option(metavar="MANIFEST", help="A baseline: use each clip's true effect, from `degrade`.")
    ] = None,
) -> None:
    """Take reverb, echo and other unknown effects off recordings.

    A second run skips what is finished. Besides the prior's settings, --set takes batch_size.
    """
    overrides = parse_overrides(assignments or [])
    if known:
        return restore_known(context, known, overrides | ({"sampler.steps": steps} if steps else {}))
    batch_size = overrides.pop("batch_size", None)
    share = _share(shard, inputs)
    kinds_to_keep(only, keep)
    delivery: dict[str, Any] = {"format": format, "rate": rate, "mono": mono, "name": name, "removed": removed}
    source = prior if means_auto(prior) else local_prior(prior) or prior
    pipes, to_pipe = context.with_resource(open_pipes()), out == PIPE or (inputs == [PIPE] and out is None)
    if to_pipe:
        out = _piped_output(pipes, inputs, report or removed or name is not None or as_json)
    inputs = [pipes.read()] if inputs == [PIPE] else inputs
    traces = locate(profile) if profile else None
    _check_call(inputs, out, delivery)
    exit_if_all_refused(pipes, inputs, track, as_json)

    with _importing():
        import jax

        from loudar_jax.backend.distributed import join_cluster
        from loudar_jax.cli.start_up import prepare_process
        from loudar_jax.restoration.files.folders import restore_files
        from loudar_jax.restoration.options import as_priors
        from loudar_jax.storage.profiling import Trace

    prepare_process()
    join_cluster(wait_at_exit=_WEEK)  # the processes work apart, and may finish hours apart
    load_plugins(plugins or [])
    loaded = [_adjusted(each, fast, steps, overrides) for each in as_priors(source)]
    if not loaded[0].codec.is_cheap:
        say("With this codec, each segment can take minutes on a CPU. Progress is shown after each batch.")
    others: list[Location] = []
    several = share[1] * jax.process_count() > 1
    trace = Trace(traces, f"shard-{share[0]}-{jax.process_index()}" if several else "")
    try:
        with progress_bar("Restoring") as advance, closing(trace):
            trace.start()
            outcomes = restore_files(
                inputs,
                out,
                loaded,
                seed,
                strength=strength,
                report=report,
                overwrite=overwrite,
                batch_size=batch_size,
                progress=_ending(trace, advance),
                on_outcome=partial(_tell, pipes, to_pipe, as_json),
                on_passed_over=others.append,
                shard=share,
                only=only,
                keep=keep,
                track=track,
                **delivery,
            )
    except KeyboardInterrupt:
        say("Stopped. Run the same command again to go on from the last finished file.")
        die_of(signal.SIGINT)
        raise
    _summarise(outcomes, others)
    if any(outcome.error for outcome in outcomes):
        sys.exit(1)


@contextmanager
def _importing() -> Iterator[None]:
    """Pause the garbage collector during imports, and freeze what they made. That saves a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _check_call(inputs: list[str], out: str | None, delivery: dict[str, Any]) -> None:
    """Check the output options before importing JAX, so that errors come quickly."""
    from loudar_jax.restoration.files.delivery import Delivery
    from loudar_jax.restoration.files.targets import check_call

    check_call(inputs, out, Delivery(**delivery))


def _piped_output(pipes: Pipes, inputs: list[str], needs_names: bool) -> str:
    from loudar_jax.restoration.files.targets import is_folder

    if len(inputs) > 1 or is_folder(locate(inputs[0])):
        raise UsageError("-o -: a pipe cannot hold several recordings. Give one input, or give -o a folder.")
    if needs_names:
        remedy = "For --report, --removed, --name or --json, give -o one."
        raise UsageError(f"-o -: a pipe holds one file, and has no name. {remedy}")
    return pipes.output_folder()


def _adjusted(prior: "Prior", fast: bool, steps: int | None, overrides: Settings) -> "Prior":
    if steps is not None:
        if "steps" not in prior.sampler:
            raise UsageError(f"--steps: a {prior.kind} prior takes no steps. Leave it out.")
        overrides = overrides | {"sampler.steps": steps}
    if fast:  # what is fast depends on the mode, and the user's other settings have the last word
        mode = {key: value for key, value in overrides.items() if key == "hybrid.mode"}
        prior = prior.with_settings(mode).faster()
        overrides = {key: value for key, value in overrides.items() if key not in mode}
    return prior.with_settings(overrides)


def _share(given: str | None, inputs: list[str]) -> tuple[int, int]:
    from loudar_jax.restoration.files.shares import parse_shard, slurm_shard
    from loudar_jax.restoration.files.targets import is_folder

    if given is not None:
        return parse_shard(given)
    # An array that names one file to each task has divided the work itself.
    if (len(inputs) > 1 or is_folder(locate(inputs[0]))) and (found := slurm_shard()):
        say(f"Taking share {found[0]}/{found[1]}, as a task of a Slurm array. To take every file, add --shard 0/1.")
        return found
    return 0, 1


def _ending(trace: "Trace", advance: Callable[[float, float], None]) -> Callable[[float, float], None]:
    """Wrap `advance` to end the profiler's trace soon after the first result. A trace of hours would not open."""
    first: list[float] = []

    def watch(done: float, total: float) -> None:
        first[:] = first or [time.monotonic()]
        if time.monotonic() - first[0] > _TRACED_SECONDS:
            trace.close()
        advance(done, total)

    return watch


def _summarise(outcomes: list["Outcome"], others: list[Location]) -> None:
    failed, skipped = sum(bool(each.error) for each in outcomes), sum(each.skipped for each in outcomes)
    summary = f"{len(outcomes) - failed - skipped} restored, {skipped} skipped as finished, {failed} failed."
    if others:
        kinds = [kind for kind, _ in Counter(path.suffix.lower() or "no extension" for path in others).most_common()]
        named = ", ".join(kinds[:_KINDS_NAMED]) + ", …" * (len(kinds) > _KINDS_NAMED)
        say(f"{summary} {len(others)} other file{'s' * (len(others) > 1)} not taken as audio ({named}).")
    elif len(outcomes) != 1:
        say(summary)
    elif skipped:
        say(f"Skipped {outcomes[0].output}, which is finished already.")


def _tell(pipes: Pipes, to_pipe: bool, as_json: bool, outcome: "Outcome") -> None:
    from loudar_jax.restoration.findings import in_words

    if to_pipe:
        pipes.names[str(outcome.output)] = "stdout"
    if outcome.error:
        tell_failure(pipes, outcome.source, outcome.error, as_json)
        return
    if to_pipe:
        pipes.send(Path(str(outcome.output)))
    elif not outcome.skipped:
        say(f"Wrote {outcome.output}" + (f" and {outcome.report}" if outcome.report else ""))
    for note in outcome.notes:
        say(pipes.named(note))
    if as_json:
        measured = {"skipped": True} if outcome.skipped else {"change_db": outcome.change_db, "found": outcome.found}
        print_json(pipes, outcome.source, output=str(outcome.output), seconds=outcome.seconds, **measured)
    elif outcome.found is not None:
        say(f"{pipes.named(outcome.source)}: found {in_words(outcome.found)}")
