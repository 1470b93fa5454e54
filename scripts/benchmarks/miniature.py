#!/usr/bin/env python3
"""The paper's table in miniature, and what its operator can explain. CLIPS has dry/, and a folder for each condition.

scripts/benchmarks/miniature.py CLIPS [--tables systems operator drift] [--prior voice-latent]

The known operator needs the manifest.json that `loudar degrade` wrote in a condition's folder.
"""

import argparse
import re
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import soundfile

import loudar_jax as lj
from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.evaluation.baselines.codec_alone import codec_alone
from loudar_jax.evaluation.baselines.known_operator import known_restorer
from loudar_jax.evaluation.baselines.true_effects import STEPS
from loudar_jax.evaluation.datasets.manifest import read_clips as read_manifest
from loudar_jax.evaluation.embeddings.embedding import MEL_STATS
from loudar_jax.evaluation.kad import kad
from loudar_jax.evaluation.pairing import pair_folders
from loudar_jax.priors.recipes import RECIPES

RATE = 48_000
PAPER = {name: RECIPES["paper"][name] for name in ("sampler", "operator")}
Paths = dict[str, list[Path]]
Clips = dict[str, list[np.ndarray]]  # by condition, in one order


def read_clips(paths: Paths) -> Clips:
    files = {each: [soundfile.read(path, always_2d=True) for path in paths[each]] for each in paths}
    return {each: [resample(np.float32(x.mean(axis=1)), rate, RATE) for x, rate in files[each]] for each in files}


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")


def true_steps(folder: Path, paths: Paths) -> dict[str, list[list[dict[str, Any]]]]:
    """Each clip's steps, in the conditions at 48 kHz whose manifest has effects that `restore --known` takes."""
    steps = {}
    for each in (each for each in paths if (folder / each / "manifest.json").exists()):
        records = read_manifest(folder / each / "manifest.json", "Remove it.")
        own = [records[path.relative_to(folder / each).as_posix()]["steps"] for path in paths[each]]
        at_rate = all(soundfile.info(path).samplerate == RATE for path in paths[each])
        if at_rate and all(step["effect"] in STEPS for clip in own for step in clip):
            steps[each] = own
    return steps


def systems(prior: lj.Prior, clips: Clips, steps: dict[str, list], rows: str) -> None:
    """Cells are the mel distance in dB, then KAD."""
    dry, restore_known = clips["dry"], known_restorer(prior, 0, {})
    reference = np.stack([MEL_STATS(clip, RATE) for clip in dry])

    def scores(outputs: list[np.ndarray]) -> str:
        if not outputs:
            return ""
        distance = np.mean([lj.mel_distance(*pair) for pair in zip(dry, outputs, strict=True)])
        return f"{distance:.2f} / {kad(reference, np.stack([MEL_STATS(each, RATE) for each in outputs])):.0f}"

    def alone(condition: str) -> list[np.ndarray]:
        return [codec_alone(prior, *pair, RATE) for pair in zip(dry, clips[condition], strict=True)]

    def known(condition: str) -> list[np.ndarray]:
        pairs = zip(clips[condition], steps.get(condition, ()), strict=False)
        return [restore_known(wet[:, None], RATE, own)[:, 0] for wet, own in pairs]

    def blind(settings: dict[str, Any], condition: str) -> list[np.ndarray]:
        return list(lj.restore_many([(x, RATE) for x in clips[condition]], prior.with_settings(settings)))

    schedule = {f"sampler.{name}": prior.sampler[name] for name in ("steps", "inner_steps", "sigma_min")}
    schedule |= {"sampler.sigma_max": 4.0, "sampler.readout": "denoised"}  # they do far worse with our read-out
    outputs_of = {
        "Input": clips.__getitem__,
        "Codec alone": alone,
        "Known operator": known,
        "LOUDAR, the paper's settings": partial(blind, PAPER),
        "LOUDAR, ours": partial(blind, {}),
        "Ours, with the operator frozen": partial(blind, {"sampler.inner_steps": 0}),
        **{
            f"`{name}`": partial(blind, schedule | {"sampler.solver": name}) for name in ("diffpir", "daps", "red_diff")
        },
    }
    header("System", *clips)
    for name in filter(re.compile(rows).search, outputs_of):
        row(name, *(scores(outputs_of[name](condition)) for condition in clips))


def latents(prior: lj.Prior, clips: Clips) -> dict[str, jax.Array]:
    """(clips, frames, channels), cut to the shortest clip."""
    samples = min(map(len, clips["dry"]))
    encode = jax.jit(jax.vmap(prior.codec.encode))
    return {name: encode(np.stack([fit_length(x, samples) for x in each])) for name, each in clips.items()}


def operator(prior: lj.Prior, clips: Clips) -> None:
    """Given the true dry latent: the percentage of ‖z_y − z0‖₁ that the paper's 3,000 updates explain."""
    z = latents(prior, clips)
    dry, frames = z.pop("dry"), np.arange(len(z[next(iter(z))][0]))
    adamw, frozen, everywhere = optax.adamw(1e-4, weight_decay=1.0), optax.set_to_zero(), frames >= 0

    def explained(parts: dict[str, Any], fitted: np.ndarray, scored: np.ndarray, z0: jax.Array, z_y: jax.Array) -> Any:
        optimizer = optax.partition(parts, {name: name for name in parts})
        fit = lj.restore_latent(jax.random.key(0), z_y, lambda z, sigma: z0 + 0 * z, optimizer=optimizer, valid=fitted)
        prediction = lj.low_rank().apply(fit.operator_params, z0) + fit.residual
        return jnp.abs(z_y - prediction)[scored].sum(), jnp.abs(z_y - z0)[scored].sum()

    alone, first = {"operator": adamw, "residual": frozen}, frames // 16 % 2 == 0
    ways = {
        "φ and r": ({"operator": adamw, "residual": adamw}, everywhere, everywhere),
        "r alone": ({"operator": frozen, "residual": adamw}, everywhere, everywhere),
        "φ alone": (alone, everywhere, everywhere),
        "φ alone, on frames that it was not fitted to": (alone, first, ~first),
    }
    header("Fitted", *z)
    for name, way in ways.items():
        run = jax.jit(jax.vmap(partial(explained, *way)))
        row(name, *(f"{100 * (1 - left.sum() / whole.sum()):.0f}" for left, whole in (run(dry, y) for y in z.values())))


def drift(prior: lj.Prior, clips: Clips) -> None:
    """On dry clips, where the right result is the input: RMS errors, on latents of about unit variance."""
    dry, paper = latents(prior, clips)["dry"], prior.with_settings(PAPER).sampler
    variants: dict[str, dict[str, Any]] = {
        "None": {},
        "The operator frozen": {"inner_steps": 0},
        "The M-step held until σ 1": {"fit_below": 1.0},
        "From the recording at σ 1": {"start": "recording", "sigma_max": 1.0},
        "ζ 1": {"zeta": 1.0},
    }
    header("Change to the paper's settings", "Error of ẑ0", "Mismatch that is left")
    for name, changes in variants.items():
        restore = partial(lj.restore_latent, denoise=prior.denoise, **paper | changes)
        fit = jax.jit(jax.vmap(restore))(jax.random.split(jax.random.key(0), len(dry)), dry)
        row(name, f"{np.sqrt(np.mean((fit.z0 - dry) ** 2)):.2f}", f"{fit.trace.mismatch[:, -1].mean():.2f}")


def main() -> None:
    tables = {table.__name__: table for table in (systems, operator, drift)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="CLIPS")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--conditions", nargs="+", help="by default, every folder")
    parser.add_argument("--prior", default="voice-latent")
    parser.add_argument("--clips", type=int, help="of each condition; by default, all")
    parser.add_argument("--rows", default="", metavar="REGEX", help="of the systems; by default, all")
    arguments = parser.parse_args()
    if not (arguments.folder / "dry").is_dir():
        parser.error("CLIPS: give a folder that holds dry/, and the same names in a folder for each condition")
    conditions = arguments.conditions or sorted(each.name for each in arguments.folder.iterdir() if each.is_dir())
    conditions = [*(each for each in conditions if each != "dry"), "dry"]
    pairing = pair_folders(arguments.folder / "dry", {each: arguments.folder / each for each in conditions})
    paths = {each: [clip.outputs[each] for clip in pairing.clips[: arguments.clips]] for each in conditions}
    clips = read_clips(paths)
    for name in arguments.tables:
        print(f"\n{tables[name].__doc__}\n")
        more = (true_steps(arguments.folder, paths), arguments.rows) if name == "systems" else ()
        tables[name](lj.load_prior(arguments.prior), clips, *more)


if __name__ == "__main__":
    main()
