"""A first restoration that needs nothing from the user: audio before and after, and a picture."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.audio.writing import write_audio
from loudar_jax.effects.chains import apply_steps
from loudar_jax.errors import LoudarError
from loudar_jax.restoration.arrays import restore
from loudar_jax.restoration.report.pictures import spectrograms, to_png
from loudar_jax.storage.atomic import atomic_file

RATE = 48_000
PICTURE_SECONDS = 12
LONGEST_SECONDS = 600  # the demo holds the audio in memory; `loudar restore` streams it

_HALL_AND_ECHO = [
    {"effect": "echo", "level_db": -9, "delay_ms": 310, "feedback": 0.3, "low_cut_hz": 80, "high_cut_hz": 8000},
    {
        "effect": "room",
        "level_db": -8,
        "decay_s": 1.4,
        "bass_ratio": 1.0,
        "damping_hz": 7000,
        "predelay_ms": 20,
        "build_ms": 15,
        "early": 0.1,
        "low_cut_hz": 100,
        "high_cut_hz": 12_000,
        "ripple_db": 1.0,
        "seed": 0,
    },
]


def in_a_hall(dry: np.ndarray) -> np.ndarray:
    return apply_steps(dry, RATE, _HALL_AND_ECHO)


def run_demo(source: Path | None, folder: Path, progress: Callable[[float, float], None] | None = None) -> list[Path]:
    """Restore `source`, or else a synthesised phrase. Returns the files written; none of them was there before."""
    if source is None:
        dry, rate = sung_phrase(6.0, RATE), RATE
        clips = {"dry": dry, "before": in_a_hall(dry)}
    else:
        info = probe(source)
        if info.frames > LONGEST_SECONDS * info.rate:
            raise LoudarError(f"{source}: the demo takes up to {LONGEST_SECONDS // 60} minutes. Use `loudar restore`.")
        audio, rate = read_audio(source)
        clips = {"before": audio}
    clips["after"] = restore(clips["before"], rate, "auto" if source else "voice", progress=progress)

    stem = _unused_stem(folder, source.stem if source else "phrase")
    written = [folder / f"{stem}.{name}.wav" for name in clips]
    for path, clip in zip(written, clips.values(), strict=True):
        write_audio(path, clip, rate, overwrite=False)
    start = _busiest_start(clips["before"], rate)
    shown = {name.capitalize(): clip[start * rate : (start + PICTURE_SECONDS) * rate] for name, clip in clips.items()}
    with atomic_file(picture := folder / f"{stem}.png", overwrite=False) as temporary:
        temporary.write_bytes(to_png(spectrograms(shown, rate, start)))
    return [*written, picture]


def _unused_stem(folder: Path, stem: str) -> str:
    candidate, number = stem, 1
    while any((folder / f"{candidate}.{end}").exists() for end in ("dry.wav", "before.wav", "after.wav", "png")):
        number += 1
        candidate = f"{stem}-{number}"
    return candidate


def _busiest_start(audio: np.ndarray, rate: int) -> int:
    """The second at which the picture begins: a stem often opens with a long rest."""
    energies = [np.square(audio[start : start + rate]).sum() for start in range(0, len(audio), rate)]
    if len(energies) <= PICTURE_SECONDS:
        return 0
    return int(np.convolve(energies, np.ones(PICTURE_SECONDS), "valid").argmax())
