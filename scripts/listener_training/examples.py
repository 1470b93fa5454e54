"""Labelled examples, measured once and kept in shards."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from listener_training.effects import SCENES, SINGLES, NotedPath, coded
from listener_training.sources import KINDS, Library, Rng, load_libraries, voice
from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.effects.draws import log_uniform, weighted
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, amplitude, biquad, peak, run_sections
from loudar_jax.hybrid.cues import BLOCK, RATE, measure
from loudar_jax.hybrid.listener import EFFECTS, SOUNDS
from loudar_jax.hybrid.pairs.naturals import as_recorded
from loudar_jax.hybrid.pairs.path import background, coloured
from loudar_jax.storage.atomic import atomic_file

SHARD, HELD_OUT_EVERY = 100, 7
RATES = {48_000: 50, 44_100: 27, 32_000: 2, 24_000: 3, 22_050: 3, 16_000: 13, 11_025: 0.7, 8_000: 1.3}
FAINT = 0.25  # of a plain effect's size. From here up to plain, an example says nothing of that effect
# One effect may bring another with it, unknown to us: a fridge hums, and a room reflects.
BESIDE = {"noise": ("hum", "clicks", "thumps"), "reverb": ("comb", "echo"), "distortion": ("peaks", "tone")}
BESIDE |= {"comb": ("reverb", "delay"), "delay": ("comb",), "echo": ("reverb",), "hum": ("noise",)}
DOUBT = 0.25  # the weight of such a label, and of "any" where only tone and dynamics have changed


class Labels(NamedTuple):
    kind: int
    sound: int
    present: np.ndarray  # (effects,)
    weight: np.ndarray  # (effects,)


def _dry(kind: str, library: Library, rng: Rng, samples: int) -> Audio:
    """With the colours and floors that dry takes have, so that those tell nothing."""
    source, sound, *_ = KINDS[kind]
    while not (dry := source(library, rng, samples)).any():
        pass
    if rng.random() < 0.7:
        tilt = biquad(RATE, "high_shelf", log_uniform(rng, 300, 4000), 0.5, rng.normal(-1.5, 4))
        dry = run_sections(coloured(dry, RATE, rng, 2.5), [tilt])
    dry = (dry / loud_level(dry, RATE)).astype(np.float32)
    if rng.random() < (0.6 if kind in ("voice", "guitar") else 0.25):
        dry = as_recorded(dry, RATE, rng, library.material, sound in ("voice", "harmony", "drums"))
    if rng.random() < 0.3:
        floor = background(rng, samples, RATE, library.material, steady=True)
        dry = dry + floor * amplitude(rng.uniform(-75, -42 if sound == "guitar" else -46))
    return dry if dry[samples // 2 :].any() else _dry(kind, library, rng, samples)


def _delivered(audio: Audio, rate: int, rng: Rng) -> Audio:
    """As a file would hold it: at some rate, and perhaps in 16 bits or lossy."""
    if (choice := rng.random()) < 0.035 and rate >= 16_000:
        audio = coded(audio, rate, "MP3", "MPEG_LAYER_III", compression_level=rng.uniform(0.2, 0.8))
    else:
        steps = 32_767 * amplitude(rng.uniform(-24, 0)) / peak(audio)
        stored = resample(audio * steps, RATE, rate)
        audio = resample(np.rint(stored) if choice < 0.55 else stored, rate, RATE)
    return (audio - audio.mean()) * float(rng.choice([-1, 1]))


def labels_of(sizes: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    sizes = sizes | ({"tone": 2.0} if "top" in sizes else {})
    size = np.array([sizes.get(name, 0.0) for name in EFFECTS])
    size[-1] = size.max()
    present = size >= 1
    weight = np.where(present | (size < FAINT), 1.0, 0.0)
    doubted = [other for name, others in BESIDE.items() if sizes.get(name, 0) > FAINT for other in others]
    weight[np.isin(EFFECTS, doubted) & ~present] *= DOUBT
    if present[-1] and "top" not in sizes and not present[: EFFECTS.index("dynamics")].any():
        weight[-1] = DOUBT
    return present, weight


def _process(path: NotedPath, sound: str) -> None:
    rng, scenes = path.rng, SCENES["guitar" if sound in ("guitar", "bass") else "voice"]
    if staged := rng.random() < (0.6 if sound == "guitar" else 0.45):
        weighted(rng, scenes)(path)
    for _ in range((not staged) + (rng.random() < (0.15 if staged else 0.4))):
        weighted(rng, SINGLES)(path)


def examples(library: Library, rng: Rng) -> Iterator[tuple[Audio, Labels]]:
    """One take: dry, and then through any number of different effects."""
    kind = weighted(rng, {name: share for name, (_, _, share, _) in KINDS.items()})
    _, sound, _, copies = KINDS[kind]
    seconds = log_uniform(rng, 0.3, 2) if rng.random() < 0.14 else rng.uniform(2, 7.5)
    samples, lead_in = min(round(seconds * RATE), BLOCK), int(rng.integers(RATE // 2) * rng.integers(2))
    dry = _dry(kind, library, rng, samples + lead_in)
    for copy in range(1 + int(copies * min(seconds / 2, 1) + rng.random())):
        material = library.material.for_one_example(rng)
        path = NotedPath(dry, RATE, rng, material, (), lambda: voice(library, rng, len(dry)), rng.random())
        path.lead_in, path.strength = lead_in, path.strength**0.8
        if copy:
            _process(path, sound)
        if (rate := weighted(rng, RATES)) < 16_000:  # which cannot be told from a top that was lost
            path.sizes["top"] = 1
        audio = fit_length(_delivered(path.audio[lead_in:], rate, rng), BLOCK)
        yield audio, Labels(list(KINDS).index(kind), SOUNDS.index(sound), *labels_of(path.sizes))


def render(folder: Path, count: int) -> None:
    """Add shards until there are so many examples. A shard's number is its seed."""
    (folder / "audio").mkdir(parents=True, exist_ok=True)
    libraries, measured = load_libraries(folder / "audio"), jax.jit(measure)
    for number in range(count // SHARD):
        held_out = number % HELD_OUT_EVERY == 1
        if (path := folder / f"{'held_out' if held_out else 'training'}-{number:04}.npz").exists():
            continue
        takes = (examples(libraries[held_out], np.random.default_rng([number, row])) for row in itertools.count())
        made = itertools.islice(itertools.chain.from_iterable(takes), SHARD)
        rows = [(*jax.device_get(measured(audio)), *labels) for audio, labels in made]
        with atomic_file(path) as temporary, temporary.open("wb") as file:
            np.savez(file, *(np.array(column, np.float16) for column in zip(*rows, strict=True)))
        print(path, flush=True)
