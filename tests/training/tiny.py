"""A corpus of tones, and a model and settings small enough to train in a test."""

import json

import jax.numpy as jnp
import numpy as np
import soundfile as sf
from safetensors.numpy import load_file

from loudar_jax.training.config import load_config
from loudar_jax.training.data.corpus import list_audio, read_corpus
from loudar_jax.training.events import Events
from loudar_jax.training.step import Model

TINY = {
    "batch": 16,
    "network.width": 16,
    "network.depth": 1,
    "network.heads": 1,
    "network.frames": 8,
    "optimizer.name": "adamw",
    "optimizer.schedule": "constant",
    "optimizer.warmup": 0,
    "compute.precision": "float32",
    "checkpoint.every": 2,
    "log.every": 1,
    "log.previews": 0,
    "log.validation_examples": 16,
}

# The loss is the mean square of (w − example), and hears neither the key nor the time.
MEAN = Model(lambda key: {"w": jnp.zeros((2, 2))}, lambda params, key, x, t: jnp.mean((params["w"] - x[0]) ** 2))


def settings(overrides=None):
    return [word for key, value in (TINY | (overrides or {})).items() for word in ("--set", f"{key}={value}")]


def tone(seconds, hertz=220, rate=16_000, gain=0.3):
    return gain * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate)


def write(path, audio, rate=16_000):
    path.parent.mkdir(parents=True, exist_ok=True)
    sf.write(path, audio, rate)
    return path


def make_corpus(folder):
    write(folder / "ann" / "long.wav", tone(2, 330) * np.linspace(0.2, 1, 32_000))
    write(folder / "ann" / "short.flac", tone(0.1, 440, 44_100), 44_100)
    write(folder / "bob" / "stereo.wav", np.stack([tone(1.5, 110), tone(1.5, 165)], axis=1))
    write(folder / "cat" / "take.wav", tone(0.5, 550))
    return folder


def read(folder, notes=None):
    events = Events() if notes is None else Events(notes.append)
    return read_corpus(folder, list_audio(folder), load_config().data, folder / ".index" / "clean.json", events)


def records(prior):
    lines = (prior.with_name(f"{prior.name}.training") / "metrics.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]


def weights(prior):
    return np.concatenate([tensor.ravel() for _, tensor in sorted(load_file(prior / "weights.safetensors").items())])
