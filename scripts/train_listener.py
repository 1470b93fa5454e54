#!/usr/bin/env python3
"""Train the classifier behind `--prior auto`, in minutes. Run it from the folder that the bundled configs need.

    python scripts/train_listener.py listener.safetensors --cache FOLDER

Voices and guitars come through the scenes of those configs. Mixes and drums are synthetic.
"""

import argparse
import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from safetensors.numpy import save

from loudar_jax.audio.resampling import resample
from loudar_jax.codecs.mel import RATE, MelCodec
from loudar_jax.effects import ambience
from loudar_jax.effects.chains import random_chain
from loudar_jax.effects.filters import amplitude
from loudar_jax.files import atomic_file
from loudar_jax.models.listener import SHAPES, SOUNDS, levels_of, logits
from loudar_jax.priors.loading import load_prior
from loudar_jax.training.config import load_config
from loudar_jax.training.data.pairs.path import coloured
from loudar_jax.training.data.sources import make_pair_sources, make_recipe, read_split
from loudar_jax.training.events import Events

CONFIGS = Path(__file__).parents[1] / "configs"
FOLDERS = {"voice": "voice/train", "guitar": "guitar"}
COUNTS = {"voice": 900, "guitar": 600, "mix": 700, "drums": 300}
STEPS, BATCH, CROP, MOST_SHIFT = 1800, 32, 112, 3


def makers(instrument: str, cache: Path) -> list:
    """For training and for checking."""
    config = load_config(CONFIGS / f"{instrument}_hybrid.py", {"pairs.untouched": 0.35, "pairs.exclude": []})
    recipe = make_recipe(config, load_prior(instrument).spec, MelCodec(), False)
    split = read_split(Path(FOLDERS[instrument]), None, config, recipe, cache / instrument, Events())
    return [dataclasses.replace(each, repaired=0) for each in make_pair_sources(split, recipe, config, None, Events())]


def drum_loop(rng: np.random.Generator, samples: int) -> np.ndarray:
    loop = ambience.drums(rng, samples, RATE)
    return loop + ambience.clatter(rng, samples, RATE) * amplitude(rng.uniform(-30, 0)) * (rng.random() < 0.4)


def mix(rng: np.random.Generator, voices: list, guitars: list) -> np.ndarray:
    samples = len(voices[0])
    audio = ambience.band(rng, samples, RATE)
    for part, chance in (voices, 0.6), (guitars, 0.5), ([drum_loop(rng, samples)], 0.5):
        if rng.random() < chance:
            audio += ambience.unit_rms(part[rng.integers(len(part))]) * amplitude(rng.uniform(-9, 1))
    return audio


def examples(rng: np.random.Generator, sources: dict, share: float) -> tuple[np.ndarray, np.ndarray]:
    def produced(audio: np.ndarray) -> np.ndarray:
        audio = random_chain(coloured(audio, RATE, rng, 4), RATE, rng, ["codec", "crush"], untouched=0.5)[0]
        rate = rng.choice([RATE, RATE, 32_000, 22_050, 16_000])
        return resample(resample(audio, RATE, rate), rate, RATE)

    counts = {sound: range(round(count * share)) for sound, count in COUNTS.items()}
    clips = {sound: [source.pair(rng).wet for _ in counts[sound]] for sound, source in sources.items()}
    clips["mix"] = [produced(mix(rng, clips["voice"], clips["guitar"])) for _ in counts["mix"]]
    clips["drums"] = [produced(drum_loop(rng, len(clips["voice"][0]))) for _ in counts["drums"]]
    levels = [levels_of(clip) for sound in SOUNDS for clip in clips[sound]]
    return np.stack(levels), np.repeat(np.arange(len(SOUNDS)), [len(clips[sound]) for sound in SOUNDS])


def varied(rng: np.random.Generator, levels: np.ndarray) -> np.ndarray:
    """Another stretch, pitch, colour and noise floor."""
    bands = np.arange(levels.shape[1])
    crop = levels[rng.integers(len(levels) - CROP) :][
        :CROP, np.clip(bands + rng.integers(-MOST_SHIFT, MOST_SHIFT + 1), 0, 127)
    ]
    crop = crop + (crop > 0) * 0.07 * ambience.wander(rng, len(bands), 4)
    return np.maximum(crop + 1 - crop.max(), 0) * (crop > 0)


def fit(rng: np.random.Generator, levels: np.ndarray, labels: np.ndarray) -> dict:
    weights = {name: jnp.asarray(rng.normal(0, (1.5 / shape[0]) ** 0.5, shape)) for name, shape in SHAPES.items()}
    optimizer = optax.adamw(optax.warmup_cosine_decay_schedule(0, 2e-3, 50, STEPS), weight_decay=0.3)

    def loss(weights: dict, levels: jax.Array, labels: jax.Array) -> jax.Array:
        wanted = optax.smooth_labels(jax.nn.one_hot(labels, len(SOUNDS)), 0.02)
        return optax.softmax_cross_entropy(jax.vmap(logits, (None, 0))(weights, levels), wanted).mean()

    @jax.jit
    def step(weights: dict, state: optax.OptState, *batch: jax.Array) -> tuple[dict, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(weights, *batch), state, weights)
        return optax.apply_updates(weights, updates), state

    state = optimizer.init(weights)
    for _ in range(STEPS):
        rows = rng.integers(len(labels), size=BATCH)
        weights, state = step(weights, state, np.stack([varied(rng, levels[row]) for row in rows]), labels[rows])
    return jax.device_get(weights)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="a folder for the index of the audio")
    arguments = parser.parse_args()
    output = arguments.output
    if output.exists():
        parser.error(f"{output} exists. Give a new name.")
    rng, sources = np.random.default_rng(0), {instrument: makers(instrument, arguments.cache) for instrument in FOLDERS}
    weights = fit(rng, *examples(rng, {sound: pair[0] for sound, pair in sources.items()}, 1))
    with atomic_file(output) as temporary:
        temporary.write_bytes(save({name: weight.astype(np.float16) for name, weight in weights.items()}))
    levels, labels = examples(rng, {sound: pair[1] for sound, pair in sources.items()}, 0.08)
    heard = np.array([logits(weights, each).argmax() for each in levels])
    for number, sound in enumerate(SOUNDS):
        print(f"Held-out {sound}, heard as {', '.join(SOUNDS)}:", np.bincount(heard[labels == number], minlength=4))


if __name__ == "__main__":
    main()
