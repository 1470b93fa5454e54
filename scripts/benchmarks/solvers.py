#!/usr/bin/env python3
"""Every solver's error, denoiser FLOPs and time, blind, after the same tuning on other clips.

synthetic   the paper's operator, on synthetic latents
why         what makes blind EM lose to a frozen operator there
fast        `--fast` beside the paper's 300 steps there
spread      how often the truth lies within two standard deviations of samples there
yardstick   a prior's own operator, on the clips in --yardstick: dry/, and a subfolder for each condition

With --set, `synthetic` and `yardstick` give one row, untuned: LOUDAR with those settings, such as sampler.solver=mine.
"""

import argparse
import itertools
import time
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import soundfile
import synthetic_latents as synthetic
from jax.tree_util import Partial

import loudar_jax as lj
from loudar_jax.priors.parsing import adjusted, parse
from loudar_jax.priors.plugins import load_plugins
from loudar_jax.priors.recipes import FAST, new_spec
from loudar_jax.settings import parse_overrides

# Each solver's weight on the recording, and three values of it. A fourth is tried if the best is at an end.
KNOBS = {
    "loudar": ("zeta", [0.2, 0.5, 1.25]),
    "diffpir": ("noise", [0.12, 0.3, 0.75]),
    "daps": ("noise", [0.04, 0.1, 0.25]),
    "red_diff": ("weight", [0.8, 2.0, 5.0]),
}


class Trial(NamedTuple):
    error: float
    seconds: float  # for each clip, without compiling


class Task(NamedTuple):
    run: Callable[[dict[str, Any], bool], Trial]  # (keywords of restore_latent, on the test clips)
    keywords: dict[str, Any]  # that it adds to those
    starts: dict[str, dict[str, Any]]  # two ways to begin, tried with each value of the knob
    denoise: Partial
    shape: tuple[int, int]


def with_knob(name: str, value: float) -> dict[str, Any]:
    knob, make = KNOBS[name][0], getattr(lj.solvers, name)
    return {"solver": make(), "zeta": value} if knob == "zeta" else {"solver": make(**{knob: value})}


def tune(task: Task, name: str) -> tuple[float, str]:
    @cache
    def error(value: float, start: str) -> float:
        return np.nan_to_num(task.run(with_knob(name, value) | task.starts[start], False).error, nan=np.inf)

    low, middle, high = values = KNOBS[name][1]
    value, start = min(itertools.product(values, task.starts), key=lambda choice: error(*choice))
    beyond = {low: low * low / middle, high: high * high / middle}.get(value, value)
    return min(value, beyond, key=lambda each: error(each, start)), start


def denoiser_flops(task: Task, keywords: dict[str, Any]) -> float:
    """The passes that the solver really makes, counted on a stand-in, at the compiler's cost for each."""
    passes: Counter[str] = Counter()

    def counted(direction: str, x: jax.Array) -> jax.Array:
        jax.debug.callback(lambda: passes.update([direction]))
        return x

    @jax.custom_vjp
    def stand_in(z: jax.Array) -> jax.Array:
        return counted("forward", z)

    stand_in.defvjp(lambda z: (stand_in(z), None), lambda _, gradient: (counted("backward", gradient),))
    z = jnp.zeros(task.shape)
    lj.restore_latent(jax.random.key(0), z, lambda z, sigma: stand_in(z), **task.keywords | keywords)
    jax.effects_barrier()

    def cost(function: Callable[[Partial, jax.Array], Any]) -> float:
        return jax.jit(function).lower(task.denoise, z).cost_analysis()["flops"]

    forward = cost(lambda denoise, z: denoise(z, 1.0))
    both = cost(lambda denoise, z: jax.value_and_grad(lambda z: denoise(z, 1.0).sum())(z))
    return passes["forward"] * forward + passes["backward"] * (both - forward)


def compare(task: Task) -> None:
    print("| Solver | Tuned to | Error | Denoiser GFLOP a clip | Seconds a clip |\n|---|---|---|---|---|")
    for name, (knob, _) in KNOBS.items():
        value, start = tune(task, name)
        keywords = with_knob(name, value) | task.starts[start]
        (error, seconds), flops = task.run(keywords, True), denoiser_flops(task, keywords)
        print(f"| {name} | {knob} {value:.2g}, {start} | {error:.3f} | {flops / 1e9:.0f} | {seconds:.2f} |", flush=True)


def try_settings(task: Task, keywords: dict[str, Any], label: str) -> None:
    (error, seconds), flops = task.run(keywords, True), denoiser_flops(task, keywords)
    print(f"| {label} | untuned | {error:.3f} | {flops / 1e9:.0f} | {seconds:.2f} |", flush=True)


def papers_keywords(overrides: dict[str, Any]) -> dict[str, Any]:
    spec = new_spec(kind="diffusion", codec="m2l", network={"width": 96, "depth": 2, "heads": 3, "frames": 64})
    return adjusted(parse(spec), overrides).keywords()


def synthetic_task(denoise: Partial, count: int) -> Task:
    tuning, test = synthetic.draw_clips(2, max(1, count // 2)), synthetic.draw_clips(1, count)
    print(f"RMS error. The distorted input has {synthetic.rms(test.z_y - test.z0):.3f}.\n")

    def run(keywords: dict[str, Any], tested: bool) -> Trial:
        clips = test if tested else tuning
        restore, began = synthetic.restorer(denoise, clips, **keywords), time.perf_counter()
        return Trial(synthetic.rms(restore().z0 - clips.z0), (time.perf_counter() - began) / len(clips.z0))

    starts = {"from noise": {}, "from the recording at σ 2": {"start": "recording", "sigma_max": 2.0}}
    return Task(run, {}, starts, denoise, test.z0.shape[1:])


def yardstick_task(folder: Path, prior: lj.Prior, count: int) -> Task:
    """The first clip of each condition is for tuning, and the last `count` for the test. No waveform is repaired."""
    mode = {"hybrid.mode": "blind"} if prior.kind == "hybrid" else {}
    unrepaired = {"clipping": False, "echoes": False, "curve": False, "inverses": []}
    prior = prior.with_settings({"repair": unrepaired} | mode)
    conditions = [sorted(each.glob("*.flac")) for each in sorted(folder.iterdir()) if each.name != "dry"]
    tuning, test = [paths[0] for paths in conditions], [path for paths in conditions for path in paths[1:][-count:]]

    def distance(paths: list[Path], outputs: list[np.ndarray]) -> float:
        drys = [soundfile.read(folder / "dry" / path.name) for path in paths]
        return float(np.mean([lj.mel_distance(dry, out, rate) for (dry, rate), out in zip(drys, outputs, strict=True)]))

    print(f"Mel distance in dB. The input has {distance(test, [soundfile.read(path)[0] for path in test]):.3f}.\n")

    def run(keywords: dict[str, Any], tested: bool) -> Trial:
        paths, changed = test if tested else tuning, prior.with_sampler(**keywords)
        clips = [soundfile.read(path, dtype="float32") for path in paths]
        if tested:
            lj.restore(*clips[0], changed)
        began = time.perf_counter()
        outputs = [lj.restore(*clip, changed) for clip in clips]
        seconds = (time.perf_counter() - began) / len(clips)
        return Trial(distance(paths, outputs), seconds)

    starts = {f"from σ {sigma:g}": {"sigma_max": sigma} for sigma in (3.0, 1.2)}
    return Task(
        run, dict(prior.sampler), starts, prior.denoise, (prior.spec["segment"]["frames"], prior.codec.channels)
    )


def fitting(rate: float = 1e-4, residual_rate: float = 1e-4, idle: int = 0) -> optax.GradientTransformation:
    """The paper's optimiser, which rests for its first `idle` updates."""
    parts = {
        name: optax.adamw(optax.join_schedules([lambda _: 0.0, optax.constant_schedule(own)], [idle]), weight_decay=1.0)
        for name, own in (("operator", rate), ("residual", residual_rate))
    }
    return optax.partition(parts, {name: name for name in parts})


def explain(denoise: Partial, count: int) -> None:
    clips = synthetic.draw_clips(1, count)
    variants: dict[str, dict[str, Any]] = {
        "Frozen at the identity": {"inner_steps": 0},
        "Blind EM": {},
        "Fitting r alone": {"optimizer": fitting(rate=0.0)},
        "Fitting φ alone": {"optimizer": fitting(residual_rate=0.0)},
        "Fitting from σ 1 down": {"optimizer": fitting(idle=10 * 138)},  # the level is 1 at step 138 of 300
        "ζ 1": {"zeta": 1.0},
        "The true operator": {"known": True},
    }
    print("| LOUDAR | Error | Slope of the result on the truth | Mismatch at σ 1 |\n|---|---|---|---|")
    for name, settings in variants.items():
        fit = synthetic.restorer(denoise, clips, **settings)()
        slope, at_one = jnp.vdot(fit.z0, clips.z0) / jnp.vdot(clips.z0, clips.z0), abs(fit.trace.sigma[0] - 1).argmin()
        mismatch = synthetic.rms(fit.trace.mismatch[:, at_one])
        print(f"| {name} | {synthetic.rms(fit.z0 - clips.z0):.3f} | {slope:.2f} | {mismatch:.2f} |", flush=True)


def spread(denoise: Partial, count: int, overrides: dict[str, Any], samples: int = 8) -> None:
    clips, keywords = synthetic.draw_clips(1, count), papers_keywords(overrides)
    ways = {
        "Each with its own operator": jax.vmap(lambda key, z_y: lj.restore_latent(key, z_y, denoise, **keywords).z0),
        "With one operator": lambda keys, z_ys: lj.restore_jointly(keys[0], z_ys, denoise, **keywords).z0,
    }
    print(f"| {samples} samples | Error of their mean | Truth within two standard deviations |\n|---|---|---|")
    for name, draw in ways.items():
        keys = jax.vmap(lambda key: jax.random.split(key, samples))(clips.keys)
        z0 = jax.lax.map(lambda clip, draw=draw: draw(*clip), (keys, jnp.repeat(clips.z_y[:, None], samples, axis=1)))
        errors = z0.mean(axis=1) - clips.z0
        print(f"| {name} | {synthetic.rms(errors):.3f} | {np.mean(abs(errors) < 2 * z0.std(axis=1, ddof=1)):.0%} |")


def compare_fast(denoise: Partial, count: int) -> None:
    clips = synthetic.draw_clips(1, count)
    variants = {"The paper's 300 steps": {}, "Its settings in as few steps": {"steps": FAST["paper"]["steps"]}}
    print("| LOUDAR | Error |\n|---|---|")
    for name, settings in (variants | {"`--fast`": FAST["paper"]}).items():
        print(f"| {name} | {synthetic.rms(synthetic.restorer(denoise, clips, **settings)().z0 - clips.z0):.3f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=["synthetic", "why", "fast", "spread", "yardstick"])
    parser.add_argument("--yardstick", type=Path, metavar="FOLDER")
    parser.add_argument("--prior", default="voice")
    parser.add_argument("--train-steps", type=int, default=1000, help="of the synthetic latents' DiT")
    parser.add_argument("--clips", type=int, default=8, help="test clips: in all, or a half for each condition")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as `loudar restore` takes")
    parser.add_argument("--plugin", action="append", default=[], type=Path, metavar="FILE")
    arguments = parser.parse_args()
    load_plugins(arguments.plugin)
    overrides, label = parse_overrides(arguments.set), " ".join(arguments.set)
    if "yardstick" in arguments.tables and not (arguments.yardstick and (arguments.yardstick / "dry").is_dir()):
        parser.error("--yardstick: give a folder that holds dry/ and a subfolder for each condition")

    denoise = cache(lambda: synthetic.train(jax.random.key(0), arguments.train_steps))
    for table in arguments.tables:
        if table == "synthetic" and overrides:
            try_settings(synthetic_task(denoise(), arguments.clips), papers_keywords(overrides), label)
        elif table == "synthetic":
            compare(synthetic_task(denoise(), arguments.clips))
        elif table == "why":
            explain(denoise(), arguments.clips)
        elif table == "fast":
            compare_fast(denoise(), arguments.clips)
        elif table == "spread":
            spread(denoise(), arguments.clips, overrides)
        else:
            prior = lj.load_prior(arguments.prior).with_settings(overrides)
            task = yardstick_task(arguments.yardstick, prior, -(-arguments.clips // 2))
            try_settings(task, {}, label) if overrides else compare(task)
        print()


if __name__ == "__main__":
    main()
