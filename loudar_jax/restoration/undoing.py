"""Run a chain of inverses over a take: its windows, channels, level and sample rate."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np

from loudar_jax.audio.samples import first_duplicates, fit_length, resample
from loudar_jax.backend.programs import start_compiling
from loudar_jax.codecs.mel import RATE
from loudar_jax.errors import LoudarError, UsageError, one_line
from loudar_jax.inverses.fitting import BLOCK, Inverse, fit_and_undo
from loudar_jax.priors import registry
from loudar_jax.restoration.findings import Finding, level_db
from loudar_jax.restoration.take.recording import Recording, is_sounding
from loudar_jax.restoration.take.segments import Layout, Segment, cut, join, plan_segments

Chain = Mapping[str, Inverse]  # by name, in order

LENGTHS = BLOCK * np.array([1, 2, 4, 6, 8])  # a window is padded to one of these, so that few are compiled
CONTEXT_SECONDS, FADE_SECONDS = 1.5, 0.25  # a window hears what the longest tail that it can predict came from
SHORTEST_SECONDS = 1.0  # less cannot be split to hold frames out
LEVEL = 10 ** (-18 / 20)  # the RMS of the loudest 400 ms, as the stages get it


def plan_windows(recording: Recording, chain: Chain) -> list[Segment]:
    """The whole take if that is short enough, or else as few equal windows as will do."""
    context, fade = (round(seconds * recording.rate) for seconds in (CONTEXT_SECONDS, FADE_SECONDS))
    length, shared = recording.samples, context + fade
    if all(stage.blockwise for stage in chain.values()):
        longest = int(LENGTHS[-1]) * recording.rate // RATE - 1
        count = max(1, -(-(length - shared) // (longest - shared)))
        length = -(-(length - shared) // count) + shared
    return plan_segments(recording.samples, Layout(length, context, fade))


def changes(
    recording: Recording,
    blocks: Iterable[np.ndarray],
    chain: Chain,
    seed: int,
    found: Callable[[Segment, list[Finding]], None],
) -> Iterator[np.ndarray]:
    """What the chain adds to `blocks`. After the take's channels, they may have those of the prior's estimate."""
    windows, channels = plan_windows(recording, chain), len(recording.levels)

    def results() -> Iterator[tuple[Segment, np.ndarray]]:
        for window, audio in zip(windows, cut(blocks, [(each.start, each.stop) for each in windows]), strict=True):
            change, findings = _undo_window(recording, window, audio[:, :channels], audio[:, -channels:], chain, seed)
            found(window, findings)
            yield window, change

    return join(results(), coherent=True)


def _undo_window(
    recording: Recording, window: Segment, audio: np.ndarray, estimate: np.ndarray, chain: Chain, seed: int
) -> tuple[np.ndarray, list[Finding]]:
    sources, change = first_duplicates(audio.T), np.zeros_like(audio)
    active = sorted(set(sources.values()))
    if not active or not recording.levels.any():
        return change, []
    sounding, gain = is_sounding(audio[:, active], recording.rate), np.float32(LEVEL / recording.levels.max())
    offsets = np.sum(audio[:, active] * sounding, axis=0, dtype=np.float64) / np.maximum(sounding.sum(axis=0), 1)
    before, guide = (
        resample((x[:, active] - offsets) * sounding * gain, recording.rate, RATE) for x in (audio, estimate)
    )
    after, findings = before.copy(), []
    # All are started before any is awaited, so that they compile side by side.
    runs = [(name, stage, _runner(name, stage, before.shape, seed)) for name, stage in chain.items()]
    with ThreadPoolExecutor(min(len(active), os.cpu_count() or 1)) as pool:  # one channel does not fill two cores
        for name, stage, run in runs:
            groups = np.split(np.arange(len(active)), len(active) // _width(stage, len(active)))
            given = [after[:, group] for group in groups]
            # A user's stage may call batched LAPACK, which can deadlock in threads. See `solve_positive`.
            each = pool.map if registry.is_built_in("inverse", name) else map
            results = each(run, given, [guide[:, group] for group in groups] if stage.guided else given)
            for group, wet, (undone, evidence, figures) in zip(groups, given, results, strict=True):
                if evidence > 0:
                    findings.append(Finding(name, stage.kind, window, level_db(wet - undone, undone), figures))
                    after[:, group] = undone
    if findings:  # Only the change is resampled, so that what lies above 24 kHz comes through untouched.
        change[:, active] = fit_length(resample(after - before, RATE, recording.rate), len(audio)) * sounding / gain
        change[:, list(sources)] = change[:, list(sources.values())]
    return change, findings


def _width(stage: Inverse, channels: int) -> int:
    return channels if channels <= (stage.channels or channels) else 1


_programs: dict[Hashable, Callable[..., Any]] = {}


def _runner(name: str, stage: Inverse, shape: tuple[int, ...], seed: int) -> Callable[..., tuple[Any, float, Any]]:
    samples, channels = shape
    whole_blocks = -(-samples // BLOCK) * BLOCK  # past the longest, beside a stage that takes the whole take
    padded = next((int(each) for each in LENGTHS if each >= samples), whole_blocks) if stage.blockwise else samples
    device = jax.local_devices()[0]
    sharding, is_built_in = jax.device_put(0, device).sharding, registry.is_built_in("inverse", name)
    audio = jax.ShapeDtypeStruct((padded, _width(stage, channels)), np.float32, sharding=sharding)
    if (key := (stage, audio.shape)) not in _programs:
        arguments = jax.ShapeDtypeStruct((), np.uint32, sharding=sharding), audio, audio
        _programs[key] = start_compiling(_jitted(stage), arguments, f"inverse {name}" if is_built_in else None)

    def run(audio: np.ndarray, estimate: np.ndarray) -> tuple[np.ndarray, float, dict[str, float]]:
        inputs = jax.device_put((np.uint32(seed), fit_length(audio, padded), fit_length(estimate, padded)), device)
        try:
            # Ctrl-C interrupts block_until_ready, but not a copy to the host.
            undone, evidence, figures = jax.device_get(jax.block_until_ready(_programs[key](*inputs)))
        except Exception as error:
            if is_built_in or isinstance(error, LoudarError):
                raise
            remedy = "undo(params, audio, rate) must give audio of the same shape, and log |det|."
            raise UsageError(f"repair.inverses: {name} failed ({one_line(error)}). {remedy}") from error
        return undone[:samples], float(evidence), {figure: float(value) for figure, value in figures.items()}

    return run


@cache
def _jitted(stage: Inverse) -> Any:
    def inverse(seed: jax.Array, audio: jax.Array, estimate: jax.Array) -> tuple[Any, ...]:
        return tuple(fit_and_undo(stage, jax.random.key(seed), audio, estimate, RATE))

    return jax.jit(inverse)
