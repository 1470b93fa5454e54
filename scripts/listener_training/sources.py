"""Dry takes of each sound that the listener knows, played from recordings that are held in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from loudar_jax.audio.finding import find_audio
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import fit_length, mix_down, resample
from loudar_jax.effects import ambience
from loudar_jax.effects.ambience import unit_rms
from loudar_jax.effects.draws import any_of, log_uniform, weighted
from loudar_jax.effects.filters import Audio, amplitude, peak
from loudar_jax.hybrid.cues import RATE
from loudar_jax.hybrid.pairs import dry_music
from loudar_jax.hybrid.pairs.path import Material
from loudar_jax.storage.atomic import atomic_file
from loudar_jax.training.data.material import load_material

Rng = np.random.Generator

FOLDERS = ("voice/train", "guitar/train", "guitar/notes", "drums", "snaps", "bass", "other")  # a folder a performer
HELD_OUT = {"vocalset_f3", "vocalset_m8", "vctk_48k", "sms_speech", "aishell3", "kerstin", "gulmini", "shinyguitar"}
ROOMS = ("conner", "conner_plate_spring", "kajahdus", "fisher_spring", "aachen")
MATERIAL = {
    "rooms": [f"ir/train/{name}" for name in ROOMS],
    "cabinets": ["ir/train/cabinet_conner", "ir/train/cabinet_jester"],
    "noises": ["noise", "esc10", "ambiences"],
    "captures": ["captures"],
    "devices": [str(Path(__file__).parents[1] / "devices")],
    "held_out": [
        *("KONSA_*", "Ancient_*", "Conner_Plate_I_*", "*_meeting_*"),  # rooms
        *("*_5_*.ogg", "*_city.ogg", "*_wind.ogg", "city3*", "machine1*"),  # noises
        *("Soldano*", "mda_*", "swh_plate", "mp3"),  # amplifiers and devices
    ],
}
BALANCE = 0.6  # a performer's share goes with their duration to this power


def _decoded(folder: Path, cache: Path) -> list[Audio]:
    kept = cache / f"{folder.parent.name}-{folder.name}.npz"
    if not kept.exists():
        clips = (resample(mix_down(audio), rate, RATE) for audio, rate in map(read_audio, find_audio(folder)))
        with atomic_file(kept) as temporary, temporary.open("wb") as file:
            np.savez(file, *[(clip * (32_000 / peak(clip))).astype(np.int16) for clip in clips])
    return list(np.load(kept).values())


@dataclass(frozen=True)
class Library:
    performers: dict[str, list[list[Audio]]]  # by folder
    material: Material

    def clips(self, folder: str, rng: Rng, count: int, by_length: bool) -> list[Audio]:
        """So many of one performer's, as 16-bit samples."""
        performers = self.performers[folder]
        sizes = [np.fromiter(map(len, clips), float) for clips in performers]
        number = weighted(rng, {number: size.sum() ** BALANCE for number, size in enumerate(sizes)})
        chances = sizes[number] / sizes[number].sum() if by_length else None
        return [performers[number][k] for k in rng.choice(len(sizes[number]), count, p=chances)]

    def notes(self, folder: str, rng: Rng, count: int) -> list[Audio]:
        notes = [clip.astype(np.float32) / 32_000 for clip in self.clips(folder, rng, count, by_length=False)]
        starts = [max(int(np.argmax(np.abs(note) > 0.02)) - 100, 0) for note in notes]
        return [dry_music.faded(note[k:], 50, (len(note) - k) / 8) for note, k in zip(notes, starts, strict=True)]

    def passage(self, folder: str, rng: Rng, samples: int, speed: float) -> Audio:
        """A stretch of a long clip, or short ones strung together."""
        parts, needed = [], round(samples * speed) + 1
        for clip in self.clips(folder, rng, 40, by_length=True):
            slack = max(len(clip) - needed, len(clip) // 3)
            start = 0 if parts or rng.random() < 0.2 else rng.integers(slack + 1)
            part = dry_music.faded(clip[start : start + needed].astype(np.float32), 200, 900) * rng.uniform(0.6, 1)
            parts.append(np.pad(part, (0, round(log_uniform(rng, 0.01, 0.4) * RATE))))
            if sum(map(len, parts)) > needed:
                break
        return fit_length(resample(np.concatenate(parts)[:needed], RATE * speed, RATE), samples)


def load_libraries(cache: Path) -> tuple[Library, Library]:
    """For training, and held out. Where a folder has no performer to spare, every sixth clip is held out."""
    training, held_out = {}, {}
    for folder in FOLDERS:
        found = {each.name: _decoded(each, cache) for each in sorted(Path(folder).iterdir())}
        if HELD_OUT & set(found):
            training[folder] = [clips for name, clips in found.items() if name not in HELD_OUT]
            held_out[folder] = [clips for name, clips in found.items() if name in HELD_OUT]
        else:
            training[folder] = [[clip for k, clip in enumerate(clips) if k % 6] for clips in found.values()]
            held_out[folder] = [clips[::6] for clips in found.values()]
    materials = load_material(ConfigDict(MATERIAL), RATE)
    return Library(training, materials[0]), Library(held_out, materials[1])


def voice(library: Library, rng: Rng, samples: int) -> Audio:
    return library.passage("voice/train", rng, samples, log_uniform(rng, 0.88, 1.3))


def _line(notes: Sequence[Audio], rng: Rng, samples: int) -> Audio:
    """One note at a time."""
    beat, played = log_uniform(rng, 0.12, 1.2) * RATE, []
    while sum(map(len, played)) < samples:
        length, speed = round(beat * rng.choice([1, 1, 2, 3])), 2 ** (rng.integers(-2, 3) / 12)
        held = resample(any_of(rng, notes)[: round(length * rng.uniform(0.6, 1.3))], RATE * speed, RATE)
        played.append(fit_length(dry_music.faded(held, 1, 900), max(length, len(held))) * rng.uniform(0.5, 1))
    return np.concatenate(played)[:samples]


def guitar(library: Library, rng: Rng, samples: int) -> Audio:
    if (choice := rng.random()) < 0.65:
        return library.passage("guitar/train", rng, samples, log_uniform(rng, 0.8, 1.25))
    notes = library.notes("guitar/notes", rng, 6)
    return _line(notes, rng, samples) if choice < 0.85 else dry_music.strums(notes, samples, RATE, rng, muted=False)


def muted_strums(library: Library, rng: Rng, samples: int) -> Audio:
    if rng.random() < 0.3:
        return dry_music.muted_strums(guitar(library, rng, samples), RATE, rng)
    return dry_music.strums(library.notes("guitar/notes", rng, 5), samples, RATE, rng, muted=True)


def with_snaps(library: Library, rng: Rng, samples: int) -> Audio:
    snaps = library.notes("snaps", rng, 2) if rng.random() < 0.4 else []
    return dry_music.with_snaps(voice(library, rng, samples), RATE, rng, snaps)


def drums(library: Library, rng: Rng, samples: int) -> Audio:
    if rng.random() < 0.35:
        return ambience.drums(rng, samples, RATE)
    return dry_music.groove(library.notes("drums", rng, int(rng.integers(2, 7))), samples, RATE, rng)


def bass(library: Library, rng: Rng, samples: int) -> Audio:
    if rng.random() < 0.25:
        return ambience.notes(rng, samples, RATE, rng.uniform(35, 60), [0, 3, 5, 7, 10, 12], 1)
    return _line(library.notes("bass", rng, 6), rng, samples)


def other(library: Library, rng: Rng, samples: int) -> Audio:
    notes = library.notes("other", rng, 6)
    return _line(notes, rng, samples) if rng.random() < 0.65 else dry_music.strums(notes, samples, RATE, rng, False)


def mix(library: Library, rng: Rng, samples: int) -> Audio:
    audio = ambience.band(rng, samples, RATE)
    if rng.random() < 0.5:
        audio = sum(unit_rms(part(library, rng, samples)) * rng.uniform(0.4, 1) for part in (drums, bass, guitar))
    for part, chance in (voice, 0.55), (other, 0.3):
        if rng.random() < chance:
            audio = audio + unit_rms(part(library, rng, samples)) * amplitude(rng.uniform(-9, 1))
    return audio


def harmony(library: Library, rng: Rng, samples: int) -> Audio:
    lead = voice(library, rng, samples)
    audio = unit_rms(lead)
    for semitones in rng.choice([-9, -8, -7, -5, -4, -3, 3, 4, 5, 7], rng.integers(1, 4), replace=False):
        source = lead if rng.random() < 0.6 else voice(library, rng, samples)
        part = np.resize(resample(source, RATE * 2 ** (semitones / 12), RATE), samples)
        audio = audio + unit_rms(part) * amplitude(rng.uniform(-6, 0))
    return audio


Source = Callable[[Library, Rng, int], Audio]


def _edited(source: Source, maker: dry_music.Maker) -> Source:
    return lambda library, rng, samples: maker(source(library, rng, samples), RATE, rng)


# Each kind of take: its source, the sound that it is, its share of the takes, and its mean number of wet copies.
KINDS: dict[str, tuple[Source, str, float, float]] = {
    "voice": (voice, "voice", 15, 2.1),
    "whisper": (_edited(voice, dry_music.whispered), "voice", 2.5, 0.15),
    "stutter": (_edited(voice, dry_music.stuttered), "voice", 3.5, 0.1),
    "snaps": (with_snaps, "voice", 3.5, 0.1),
    "gated": (_edited(voice, dry_music.gated), "voice", 1, 0.6),
    "loop": (_edited(voice, dry_music.looped), "voice", 1.2, 0.2),
    "beatbox": (_edited(voice, dry_music.beatbox), "drums", 2.5, 0.1),
    "guitar": (guitar, "guitar", 7, 1.7),
    "bright guitar": (_edited(guitar, dry_music.bright), "guitar", 2.5, 0.3),
    "muted strums": (muted_strums, "guitar", 5, 0.2),
    "guitar edits": (_edited(guitar, dry_music.hard_guitar), "guitar", 2, 0.3),
    "drums": (drums, "drums", 3, 0.15),
    "bass": (bass, "bass", 1.3, 0.3),
    "other": (other, "other", 2, 0.3),
    "mix": (mix, "mix", 1.6, 0.5),
    "harmony": (harmony, "harmony", 1.6, 0.5),
}
