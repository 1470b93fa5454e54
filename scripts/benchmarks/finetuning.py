"""What fine-tuning gains: train a base without one singer, tune it on half of her takes, and score the other half.

A control is tuned for as long on the base's own corpus, so that more training is not mistaken for adaptation.
Run it again to resume.
"""

import argparse
import shutil
from pathlib import Path

import jax
import numpy as np

from loudar_jax.audio.finding import find_audio
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import resample
from loudar_jax.cli.terminal import say
from loudar_jax.effects.chains import apply_steps, draw_step
from loudar_jax.evaluation.metrics import mel_distance
from loudar_jax.priors.loading import load_prior
from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.arrays import restore_many
from loudar_jax.training.events import Events
from loudar_jax.training.preparing.setup import Request
from loudar_jax.training.train import run_training

RATE, SECONDS = 48_000, 5.5
EFFECTS = ("room", "echo")
SIGMAS = (0.3, 1.0)


def train_all(options: argparse.Namespace, tuning_takes: list[Path]) -> list[Path]:
    own, events = options.output / "takes", Events(say)
    own.mkdir(parents=True, exist_ok=True)
    for take in tuning_takes:
        shutil.copyfile(take, own / take.name)
    base, control, tuned = (options.output / name for name in ("base", "control", "tuned"))
    others = {"data.exclude": [f"/{options.singer}"], "split.validation": 0}
    run_training(Request(options.data, base, options.config, {"steps": options.steps, **others}), events)
    run_training(Request(options.data, control, None, {"steps": options.tuning_steps, **others}, base), events)
    run_training(Request(own, tuned, None, {"steps": options.tuning_steps}, base), events)
    return [base, control, tuned]


@jax.jit
def denoising_error(denoise: jax.tree_util.Partial, z: jax.Array, sigma: float) -> jax.Array:
    return ((denoise(z + sigma * jax.random.normal(jax.random.key(0), z.shape), sigma) - z) ** 2).mean()


def score(prior: Prior, dry: list[np.ndarray], wet: dict[str, list[np.ndarray]]) -> str:
    latents = [jax.jit(prior.codec.encode)(clip) for clip in dry]
    errors = [np.mean([denoising_error(prior.denoise, z, sigma) for z in latents]) for sigma in SIGMAS]
    cells = [f"denoising error at σ {sigma} {error:.4f}" for sigma, error in zip(SIGMAS, errors, strict=True)]
    for effect, clips in wet.items():
        before, after = (
            np.array([mel_distance(*pair) for pair in zip(dry, version, strict=True)])
            for version in (clips, restore_many(((clip, RATE) for clip in clips), prior))
        )
        cells.append(f"{effect} {1 - after.sum() / before.sum():.1%} removed, by clip {np.round(after, 2)} dB")
    return "; ".join(cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a corpus with one folder for each performer")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--singer", default="vocalset_f2")
    parser.add_argument("--config", default="personal", help="the base's")
    parser.add_argument("--steps", type=int, default=1500, help="the base's")
    parser.add_argument("--tuning-steps", type=int, default=100)
    options = parser.parse_args()

    takes = find_audio(options.data / options.singer)
    priors = train_all(options, takes[::2])
    dry = []
    for take in takes[1::2]:
        audio, rate = read_audio(take)
        dry.append(resample(audio.mean(axis=1), rate, RATE)[: round(SECONDS * RATE)])
    rng = np.random.default_rng(0)
    wet = {name: [apply_steps(clip, RATE, [draw_step(name, clip, rng, 0.6)]) for clip in dry] for name in EFFECTS}
    for folder in priors:
        print(f"{folder.name}: {score(load_prior(folder), dry, wet)}", flush=True)


if __name__ == "__main__":
    main()
