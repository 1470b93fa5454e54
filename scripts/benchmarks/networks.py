#!/usr/bin/env python3
"""Compare supervised networks on the performers, rooms, noises and devices that a config holds out. Choose by this.

python scripts/benchmarks/networks.py voice/train configs/voice_hybrid.py PRIOR...    # from where the run began

The network runs alone. A cell is the percentage of the mel distance that is gone, ESTOI, the change of SI-SDR, and the
percentage of consonants that are lost. It is "told" which kinds a clip holds, as by a faultless listener, or "untold".
Under "kept" it is asked for one kind that the clip lacks, and the cell is its change, as a percentage of the distance.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path as Folder
from typing import NamedTuple

import jax
import numpy as np
from pystoi import stoi

import loudar_jax as lj
from loudar_jax.audio.samples import resample
from loudar_jax.codecs import mel
from loudar_jax.effects import ambience
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, biquad, run_sections
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.evaluation.metrics import mel_levels, si_sdr
from loudar_jax.hybrid.pairs import scenes
from loudar_jax.hybrid.pairs.dry_music import hard_guitar, hard_voice
from loudar_jax.hybrid.pairs.path import Path
from loudar_jax.training.data.corpus import list_audio, read_corpus
from loudar_jax.training.data.excerpts import Planner, render
from loudar_jax.training.data.material import load_material
from loudar_jax.training.events import Events

SAMPLES = mel.MelCodec().samples_for(320)
Scene = Callable[[Path], None]


class Clip(NamedTuple):
    dry: Audio
    wet: Audio
    held: set[str]


def synthetic(scene: Scene) -> Scene:
    def without_devices(path: Path) -> None:
        path.material = replace(path.material, devices=())
        scene(path)

    return without_devices


def beside(kind: str, sound: Callable[..., Audio], level_db: float) -> Scene:
    return lambda path: path.add(kind, sound(path.rng, SAMPLES, mel.RATE), level_db)


def played(change: Callable[..., Audio], then: Scene = lambda path: None) -> Scene:
    """A take of another sort, which is left dry unless a scene follows."""

    def scene(path: Path) -> None:
        path.audio = path.wanted = change(path.audio, mel.RATE, path.rng)
        then(path)

    return scene


def brightened(dry: Audio, rate: int, rng: np.random.Generator) -> Audio:
    return run_sections(dry, [biquad(rate, "high_shelf", 2500, 0.7, 15)])


SETS: dict[str, dict[str, Scene]] = {
    "voice": {
        "Studio, plug-ins": scenes.studio,
        "Studio, synthetic": synthetic(scenes.studio),
        "Rooms": scenes.reverberant,
        "Places": synthetic(scenes.place),
        "Noise": lambda path: path.noise(1, 5, 30),
        "Chatter": lambda path: path.noise(1, 10, 25, company=1),
        "Wind": beside("noise", ambience.wind, -8),
        "Taps": beside("noise", ambience.taps, -14),
        "MP3": lambda path: path.effect("codec", 1),
        "Overload": scenes.overloaded,
        "Damage": synthetic(scenes.damaged),
        "Compression": scenes.ALONE["dynamics"][1],
        "EQ": scenes.ALONE["tone"][1],
        "Dry": lambda path: None,
        "Dry and hard": played(hard_voice),
        "Hum": scenes.ALONE["hum"][1],
        "Clicks": scenes.ALONE["clicks"][1],
    },
    "guitar": {
        "Rigs": synthetic(scenes.rig),
        "Plug-in amplifier": lambda path: path.effect("amp", 1),
        "Plug-in chains": scenes.plugged_in,
        "Pedals": scenes.pedal,
        "Overdrive": scenes.distorted,
        "Dry": lambda path: None,
        "Dry and bright": played(brightened),
        "Dry and hard": played(hard_guitar),
        "Bright, through rigs": played(brightened, synthetic(scenes.rig)),
        "Bright, through plug-in chains": played(brightened, scenes.plugged_in),
        "Bright, through pedals": played(brightened, scenes.pedal),
    },
}


def held_out_sets(data: Folder, config_file: str, count: int) -> Iterator[tuple[str, list[Clip]]]:
    config = lj.load_config(config_file)
    material = load_material(config.pairs, mel.RATE)[1]
    scratch = tempfile.TemporaryDirectory()  # it holds decoded copies for as long as this generator lives
    names, index = list_audio(data, config.split.validation_names), Folder(scratch.name, "index.json")
    planner = Planner(read_corpus(data, names, config.data, index, Events()), 0.3)

    def clip(scene: Scene, rng: np.random.Generator) -> Clip:
        def excerpt() -> Audio:
            return render(planner.draw(rng, SAMPLES / mel.RATE), SAMPLES, mel.RATE)

        path = Path(excerpt(), mel.RATE, rng, material, config.pairs.exclude, excerpt, rng.uniform(0.2, 0.9))
        scene(path)
        return Clip(path.wanted, np.float32(path.audio / loud_level(path.audio, mel.RATE)), path.held)

    for number, (name, scene) in enumerate(SETS[config.pairs.instrument].items()):
        yield name, [clip(scene, np.random.default_rng([number, seed])) for seed in range(count)]


@partial(jax.jit, static_argnums=0)
def restored(network, params, wet: jax.Array, kept: jax.Array) -> jax.Array:
    codec = mel.MelCodec()
    z_y = codec.to_latent(codec.band_power(wet))
    change = network.apply({"params": params}, z_y, 0 * z_y, kept, method="change")
    return network.apply({"params": params}, wet, 0 * wet, z_y, change, method="write")


def consonants_lost(dry: Audio, result: Audio) -> list[bool]:
    """For each audible frame that is mostly treble, whether that treble is 10 dB too weak."""
    wanted, actual = mel_levels(dry), mel_levels(result)
    loud = wanted > wanted.max() - 30
    wanted, actual = 10 ** (wanted / 10), 10 ** ((actual + np.mean(wanted[loud] - actual[loud])) / 10)
    treble = (mel.BAND_HERTZ > 2500) & (mel.BAND_HERTZ < 10_000)
    hiss = wanted[:, treble].sum(axis=1)
    consonant = (hiss > wanted[:, mel.BAND_HERTZ < 1500].sum(axis=1)) & (hiss > 1e-4 * wanted.max())
    return list(hiss[consonant] > 10 * actual[consonant][:, treble].sum(axis=1))


def cell(clips: list[Clip], results: list[Audio]) -> str:
    pairs = [(clip.dry, result) for clip, result in zip(clips, results, strict=True)]
    distance = np.mean([lj.mel_distance(*pair) for pair in pairs])
    if not any(clip.held for clip in clips):
        return f"{distance:.2f} dB"
    gone = 100 - 100 * distance / np.mean([lj.mel_distance(clip.dry, clip.wet) for clip in clips])
    estoi = np.mean([stoi(*(resample(x, mel.RATE, 10_000) for x in pair), 10_000, extended=True) for pair in pairs])
    gained = np.mean([si_sdr(*pair) - si_sdr(clip.dry, clip.wet) for clip, pair in zip(clips, pairs, strict=True)])
    lost = np.mean([frame for pair in pairs for frame in consonants_lost(*pair)] or [0])
    return f"{gone:.0f}%, {estoi:.3f}, {gained:+.1f} dB, {lost:.0%}"


def change_cell(clips: list[Clip], results: list[Audio]) -> str:
    change = np.mean([lj.mel_distance(clip.wet, result) for clip, result in zip(clips, results, strict=True)])
    if not any(clip.held for clip in clips):
        return f"{change:.2f} dB"
    return f"{change / np.mean([lj.mel_distance(clip.dry, clip.wet) for clip in clips]):.0%}"


def asked_for(way: str, clip: Clip, number: int) -> list[str]:
    """The kinds that the network is to remove from clip `number` of a set."""
    if way == "untold":
        return list(EFFECT_KINDS)
    if way == "told":  # a dry take reaches a network that is told only where the listener errs
        return list(clip.held or {"reverb", "noise", "distortion"})
    lacking = [kind for kind in scenes.ALONE if kind not in clip.held]
    return [lacking[number % len(lacking)]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Folder)
    parser.add_argument("config")
    parser.add_argument("priors", nargs="+")
    parser.add_argument("--clips", type=int, default=12, help="in each set")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    priors = [lj.load_prior(name) for name in arguments.priors]
    ways = {"untold": cell, "told": cell, "kept": change_cell}
    columns = [f"{Folder(name).name}, {way}" for way in ways for name in arguments.priors]
    print("| Set | Input |", " | ".join(columns), "|")
    for name, clips in held_out_sets(arguments.data, arguments.config, arguments.clips):
        cells = [cell(clips, [clip.wet for clip in clips])]
        for way, sum_up in ways.items():
            kept = np.float32([~np.isin(EFFECT_KINDS, asked_for(way, clip, n)) for n, clip in enumerate(clips)])
            for prior in priors:
                run = partial(restored, prior.typed.network("refiner"), prior.weights["refiner"])
                results = [np.asarray(run(clip.wet, k)) for clip, k in zip(clips, kept, strict=True)]
                cells.append(sum_up(clips, results))
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
