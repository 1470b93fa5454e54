#!/usr/bin/env python3
"""Train the classifier behind `--prior auto`, in minutes. Run it from the folder that the bundled configs need.

    python scripts/train_classifier.py classifier.safetensors --cache FOLDER

Voices and guitars come through the scenes of those configs. Basses and other instruments are played from the single
notes in bass/ and other/. Mixes, drums and harmonies are synthetic.
"""

import argparse
import dataclasses
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from loudar_jax.hybrid.classifier import SHAPES, SOUNDS, STRIDE, levels_of, logits, pitches_of
from safetensors.numpy import save
from scipy import signal

from loudar_jax.audio.finding import find_audio
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import fit_length, mix_down, resample
from loudar_jax.codecs.mel import RATE, MelCodec
from loudar_jax.effects import ambience
from loudar_jax.effects.chains import random_chain
from loudar_jax.effects.filters import amplitude
from loudar_jax.files import atomic_file
from loudar_jax.hybrid.pairs.path import coloured
from loudar_jax.priors.loading import load_prior
from loudar_jax.training.config import load_config
from loudar_jax.training.data.sources import make_pair_sources, make_recipe, read_split
from loudar_jax.training.events import Events

CONFIGS = Path(__file__).parents[1] / "configs"
FOLDERS = {"voice": "voice/train", "guitar": "guitar"}
COUNTS = {"voice": 1300, "guitar": 550, "mix": 500, "drums": 300, "bass": 300, "harmony": 450, "other": 150}
STEPS, BATCH, CROP, MOST_SHIFT = 3000, 32, 128, 3


def makers(instrument: str, cache: Path) -> list:
    """For training and for checking."""
    changes = {"pairs.untouched": 0.3, "pairs.exclude": [], "network.selective": False, "network.frames": 256}
    changes |= {"augment.speed": [0.85, 1.25]} if instrument == "guitar" else {}  # any slower, and it is a bass
    config = load_config(CONFIGS / f"{instrument}_hybrid.py", changes)
    recipe = make_recipe(config, load_prior(instrument).spec, MelCodec(), False)
    split = read_split(Path(FOLDERS[instrument]), None, config, recipe, cache / instrument, Events())
    return [
        dataclasses.replace(each, repaired=0, selective=False)
        for each in make_pair_sources(split, recipe, config, None, Events())
    ]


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


@cache
def notes_in(folder: str) -> list[np.ndarray]:
    notes = [resample(mix_down(audio)[: 3 * rate], rate, RATE) for audio, rate in map(read_audio, find_audio(folder))]
    return [note / np.abs(note).max() for note in notes]


def line(rng: np.random.Generator, folder: str, samples: int) -> np.ndarray:
    """One note at a time, from files that lie near each other and so are of one instrument."""
    notes, beat, played = notes_in(folder), 0.12 * 5 ** rng.random() * RATE, []
    first = rng.integers(len(notes))
    while sum(map(len, played)) < samples:
        note, length = notes[(first + rng.integers(20)) % len(notes)], round(beat * rng.choice([1, 1, 2, 3]))
        held = resample(note[: round(length * rng.uniform(0.5, 1.2))], RATE * 2 ** (rng.integers(-2, 3) / 12), RATE)
        fade = np.minimum(np.arange(len(held), 0, -1, dtype=np.float32) / 600, 1)
        played.append(fit_length(held * fade, max(length, len(held))) * np.float32(rng.uniform(0.5, 1)))
    return np.concatenate(played)[:samples]


def bass(rng: np.random.Generator, samples: int) -> np.ndarray:
    if rng.random() < 0.35:
        return ambience.notes(rng, samples, RATE, rng.uniform(35, 60), [0, 3, 5, 7, 10, 12], 1)
    return line(rng, "bass", samples)


def transposed(audio: np.ndarray, semitones: float) -> np.ndarray:
    """In time with the original, by a phase vocoder."""
    ratio, transform = 2 ** (semitones / 12), signal.ShortTimeFFT(signal.get_window("hann", 2048), 512, RATE)
    spectra = transform.stft(audio)
    frames = np.arange(0, spectra.shape[1] - 1, 1 / ratio).astype(int)
    phases = np.cumsum(np.diff(np.angle(spectra))[:, frames], axis=1) + np.angle(spectra[:, :1])
    stretched = transform.istft(np.abs(spectra[:, frames + 1]) * np.exp(1j * phases))
    return fit_length(resample(stretched, RATE * ratio, RATE), len(audio))


def harmony(rng: np.random.Generator, solos: list) -> np.ndarray:
    audio = lead = ambience.unit_rms(solos[rng.integers(len(solos))])
    for semitones in rng.choice([-9, -8, -7, -5, -4, -3, 3, 4, 5, 7], rng.integers(1, 4), replace=False):
        if (choice := rng.random()) < 0.6:
            part = np.roll(transposed(lead, semitones), rng.integers(1500))
        else:
            source = lead if choice < 0.85 else ambience.unit_rms(solos[rng.integers(len(solos))])
            part = np.resize(resample(source, RATE * 2 ** (semitones / 12), RATE), len(lead))
        audio = audio + part * amplitude(rng.uniform(-6, 0))
    return audio


def examples(rng: np.random.Generator, sources: dict, share: float) -> tuple[np.ndarray, ...]:
    def produced(audio: np.ndarray) -> np.ndarray:
        audio = random_chain(coloured(audio, RATE, rng, 4), RATE, rng, ["codec", "crush"], untouched=0.65)[0]
        rate = rng.choice([RATE, RATE, 32_000, 22_050, 16_000])
        return fit_length(resample(resample(audio, RATE, rate), rate, RATE), len(audio))

    counts = {sound: range(round(count * share)) for sound, count in COUNTS.items()}
    pairs = {sound: [source.pair(rng)[:2] for _ in counts[sound]] for sound, source in sources.items()}
    clips = {sound: [wet for _, wet in each] for sound, each in pairs.items()}
    solos, samples = [dry for dry, _ in pairs["voice"]], len(clips["voice"][0])
    # Or the vocoder's own sound would tell a harmony.
    clips["voice"] += [produced(transposed(dry, rng.uniform(-5, 5))) for dry in solos[::12]]
    made = {
        "mix": lambda: mix(rng, clips["voice"], clips["guitar"]),
        "drums": lambda: drum_loop(rng, samples),
        "bass": lambda: bass(rng, samples),
        "harmony": lambda: harmony(rng, solos),
        "other": lambda: line(rng, "other", samples),
    }
    clips |= {sound: [produced(make()) for _ in counts[sound]] for sound, make in made.items()}
    features = (np.stack([of(clip) for sound in SOUNDS for clip in clips[sound]]) for of in (levels_of, pitches_of))
    return *features, np.repeat(np.arange(len(SOUNDS)), [len(clips[sound]) for sound in SOUNDS])


def varied(rng: np.random.Generator, levels: np.ndarray, pitches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Another stretch, pitch, colour and noise floor."""
    bands, row = np.arange(levels.shape[1]), rng.integers((len(levels) - CROP) // STRIDE)
    crop = levels[row * STRIDE :][:CROP, np.clip(bands + rng.integers(-MOST_SHIFT, MOST_SHIFT + 1), 0, 127)]
    crop = crop + (crop > 0) * 0.07 * ambience.wander(rng, len(bands), 4)
    return np.maximum(crop + 1 - crop.max(), 0) * (crop > 0), pitches[row : row + CROP // STRIDE]


def fit(rng: np.random.Generator, levels: np.ndarray, pitches: np.ndarray, labels: np.ndarray) -> dict:
    weights = {name: jnp.asarray(rng.normal(0, (1.5 / shape[0]) ** 0.5, shape)) for name, shape in SHAPES.items()}
    optimizer = optax.adamw(optax.warmup_cosine_decay_schedule(0, 2e-3, 50, STEPS), weight_decay=0.3)

    def loss(weights: dict, levels: jax.Array, pitches: jax.Array, labels: jax.Array) -> jax.Array:
        wanted = optax.smooth_labels(jax.nn.one_hot(labels, len(SOUNDS)), 0.02)
        return optax.softmax_cross_entropy(jax.vmap(logits, (None, 0, 0))(weights, levels, pitches), wanted).mean()

    @jax.jit
    def step(weights: dict, state: optax.OptState, *batch: jax.Array) -> tuple[dict, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(weights, *batch), state, weights)
        return optax.apply_updates(weights, updates), state

    state = optimizer.init(weights)
    for _ in range(STEPS):
        rows = rng.integers(len(labels), size=BATCH)
        crops = zip(*(varied(rng, levels[row], pitches[row]) for row in rows), strict=True)
        weights, state = step(weights, state, *map(np.stack, crops), labels[rows])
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
    *features, labels = examples(rng, {sound: pair[1] for sound, pair in sources.items()}, 0.08)
    heard = np.array([logits(weights, *each).argmax() for each in zip(*features, strict=True)])
    for number, sound in enumerate(SOUNDS):
        counts = np.bincount(heard[labels == number], minlength=len(SOUNDS))
        print(f"Held-out {sound}, heard as {', '.join(SOUNDS)}:", counts)


if __name__ == "__main__":
    main()
