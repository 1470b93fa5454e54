#!/usr/bin/env python3
"""Does LOUDAR's premise hold for a codec: is an effect a small map of its latent, the same for every performer?

scripts/benchmarks/latents.py TAKE... --others FOLDER --codec NAME [--source FOLDER] [--presets FOLDER]

The takes and FOLDER are dry audio of different performers. It needs no prior; docs/paper-system.md reads the tables.
"""

import argparse
import importlib.util
import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from excerpts import RATE, draw_excerpts, read_pieces

import loudar_jax as lj
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import fit_length, loudest_rms, mix_down, resample
from loudar_jax.effects.chains import draw_step
from loudar_jax.priors.plugins import load_plugins

LEVEL = 10 ** (-18 / 20)  # of the loudest 400 ms, at which priors encode
OPERATOR, KEY = lj.low_rank(), jax.random.key(0)
EXPLAINED = "The percentage of ‖z_y − z0‖₁ that a map from dry to wet latents explains"
REMOVED = "The percentage of the mel distance that is removed. Here `low_rank` maps wet latents to dry ones"

Steps = list[dict[str, Any]]
Blind = Callable[[jax.Array], tuple[jax.Array, jax.Array]]  # with an operator for each segment, and with one for all


class Pairs(NamedTuple):
    """Segments before and after an effect: audio as (segments, samples), and latents."""

    dry: np.ndarray
    wet: np.ndarray
    z0: jax.Array
    z_y: jax.Array


def effects(presets: Path | None) -> dict[str, Steps]:
    """Each has fixed settings, so that every performer passes through the very same one."""
    room = draw_step("room", np.ones(1), np.random.default_rng(0), 0.5) | {"level_db": -3.0, "decay_s": 1.2}
    return {
        "Clip": [{"effect": "clip", "threshold_db": -24.0}],
        **({"DiffVox": [{"effect": "diffvox", "presets": str(presets), "preset": 0}]} if presets else {}),
        "Room": [room],
        **({"GSM": [{"effect": "gsm"}]} if importlib.util.find_spec("pedalboard") else {}),
    }


def levelled(mono: np.ndarray, rate: int) -> np.ndarray:
    return np.float32(mono * LEVEL / max(loudest_rms(mono, rate), 1e-9))


@jax.jit
def encode(codec: lj.Codec, mono: jax.Array) -> jax.Array:
    return codec.encode(mono)


@jax.jit
def decode(codec: lj.Codec, z: jax.Array, reference: jax.Array) -> jax.Array:
    return codec.decode(z, KEY, reference)


def make_pairs(codec: lj.Codec, takes: Sequence[np.ndarray], steps: Steps, samples: int) -> Pairs:
    """Put whole takes through the effect, and cut them into segments. Silent ones are left out."""
    rate, segments = codec.sample_rate, []
    for dry in takes:
        sides = np.stack([dry, mix_down(lj.apply_steps(dry, rate, steps))])
        cuts = (sides[:, start : start + samples] for start in range(0, len(dry) - samples + 1, samples))
        segments += [[levelled(side, rate) for side in pair] for pair in cuts if pair[0].any()]
    dry, wet = np.stack(segments, axis=1)
    return Pairs(dry, wet, *(jnp.stack([encode(codec, mono) for mono in side]) for side in (dry, wet)))


@jax.jit
def mapped(params: Any, latents: jax.Array) -> jax.Array:
    return jax.vmap(OPERATOR.apply, (None, 0))(params, latents)


@jax.jit(static_argnames="updates")
def fitted(sources: jax.Array, targets: jax.Array, updates: int) -> Any:
    """The paper's operator under its L1 loss, with no residual."""
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, updates))

    def update(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
        params, moments = carry
        change, moments = optimizer.update(
            jax.grad(lambda params: lj.absolute_error(mapped(params, sources), targets))(params), moments
        )
        return (optax.apply_updates(params, change), moments), None

    params = OPERATOR.init(KEY, sources[0])
    return jax.lax.scan(update, (params, optimizer.init(params)), length=updates)[0][0]


def blind_sampler(prior: lj.Prior) -> Blind:
    @jax.jit
    def sample(denoise: Any, z_ys: jax.Array) -> tuple[jax.Array, jax.Array]:
        apart = jax.lax.map(lambda z_y: lj.restore_latent(KEY, z_y, denoise, **prior.sampler).z0, z_ys)
        return apart, lj.restore_jointly(KEY, z_ys, denoise, **prior.sampler).z0

    return partial(sample, prior.denoise)


def measure(
    codec: lj.Codec, takes: Sequence[Pairs], others: Pairs, updates: int, blind: Blind | None
) -> Iterator[tuple[str, str, float, float]]:
    """For each take: a table, its row, the error that is left, and the error that there was."""
    forwards, backwards = fitted(others.z0, others.z_y, updates), fitted(others.z_y, others.z0, updates)
    for dry, wet, z0, z_y in takes:
        maps = {
            "`low_rank`, fitted to this effect on other performers": (forwards, backwards),
            "`low_rank`, fitted to this take's true pair": (fitted(z0, z_y, updates), fitted(z_y, z0, updates)),
        }
        for name, (params, _) in maps.items():
            yield EXPLAINED, name, float(jnp.abs(z_y - mapped(params, z0)).sum()), float(jnp.abs(z_y - z0).sum())
        estimates = {name: mapped(params, z_y) for name, (_, params) in maps.items()} | {"The true latent": z0}
        if blind:
            names = "Nothing", "Nothing; one operator for the whole take"
            estimates = dict(zip(names, blind(z_y), strict=True)) | estimates
        before = sum(lj.mel_distance(*pair, codec.sample_rate) for pair in zip(dry, wet, strict=True))
        for name, latents in estimates.items():
            outputs = [decode(codec, *pair) for pair in zip(latents, wet, strict=True)]
            after = sum(lj.mel_distance(*pair, codec.sample_rate) for pair in zip(dry, outputs, strict=True))
            yield REMOVED, name, after, before


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("takes", type=Path, nargs="+", metavar="TAKE", help="dry recordings to score")
    add("--others", type=Path, required=True, metavar="FOLDER", help="dry audio to fit to, a subfolder a performer")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--codec", metavar="NAME", help="as for lj.load_codec")
    which.add_argument("--prior", help="take this prior's codec, and add the rows of its blind sampler")
    add("--source", metavar="FOLDER", help="the codec's weights, as for lj.load_codec")
    add("--plugin", type=Path, action="append", default=[], metavar="FILE", help="registers a codec of your own")
    add("--presets", type=Path, metavar="FOLDER", help="DiffVox's presets/internal, for a column of its first")
    add("--seconds", type=float, default=25.0, help="of each take (default: 25)")
    add("--frames", type=int, default=128, help="of a segment (default: 128)")
    add("--segments", type=int, default=24, help="of the other performers (default: 24)")
    add("--updates", type=int, default=1000, help="of each fit (default: 1000)")
    options = parser.parse_args(arguments)
    if min(options.seconds, options.frames, options.segments, options.updates) <= 0:
        parser.error("--seconds, --frames, --segments and --updates must be above 0")
    if options.prior and options.source:
        parser.error("--source goes with --codec")
    return options


def read_mono(path: Path, rate: int, seconds: float, samples: int) -> np.ndarray:
    audio, own_rate = read_audio(path)
    mono = resample(mix_down(audio), own_rate, rate)[: round(seconds * rate)]
    if not mono[: len(mono) // samples * samples].any():
        raise lj.LoudarError(f"{path}: gives no segment of {samples / rate:.1f} s. Raise --seconds, or lower --frames.")
    return levelled(mono, rate)


def run(options: argparse.Namespace) -> dict[str, dict[str, dict[str, float]]]:
    """Percentages by table, row and effect."""
    load_plugins(options.plugin)
    prior = lj.load_prior(options.prior) if options.prior else None
    codec = prior.codec if prior else lj.load_codec(options.codec, options.source)
    rate, samples = codec.sample_rate, codec.samples_for(options.frames)
    takes = [read_mono(path, rate, options.seconds, samples) for path in options.takes]
    excerpts = itertools.islice(draw_excerpts(options.others, samples / rate), options.segments)
    others = [levelled(fit_length(resample(read_pieces(each.pieces), RATE, rate), samples), rate) for each in excerpts]
    if not others:
        raise lj.LoudarError(f"{options.others}: gives no segment of {samples / rate:.1f} s. Check the folder.")
    sampler = prior and blind_sampler(prior)
    tables: dict[str, dict[str, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    for effect, steps in effects(options.presets).items():
        print(f"Fitting {effect}", file=sys.stderr)
        scored = [make_pairs(codec, [take], steps, samples) for take in takes]
        sums: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(2))
        for table, row, *errors in measure(
            codec, scored, make_pairs(codec, others, steps, samples), options.updates, sampler
        ):
            sums[table, row] += errors
        for (table, row), (left, whole) in sums.items():
            tables[table][row][effect] = 100 * (1 - left / whole)
    return tables


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        tables = run(parse(arguments))
    except lj.LoudarError as error:
        sys.exit(f"latents.py: {error}")
    for title, rows in tables.items():
        columns = list(next(iter(rows.values())))
        print(f"\n{title}:\n\n| Given | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
        for name, cells in rows.items():
            print(f"| {name} | {' | '.join(f'{value:z.0f}' for value in cells.values())} |".replace("-", "−"))


if __name__ == "__main__":
    main()
