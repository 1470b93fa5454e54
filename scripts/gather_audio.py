#!/usr/bin/env python3
"""Add the public speech, noises, rooms and guitar notes that the hybrid configs name to a folder of training audio.

python scripts/gather_audio.py AUDIO CLONES    # each repository is cloned into CLONES, unless it is there

Only audio is read from the repositories, each at a fixed commit. The configs credit them.
"""

import argparse
import io
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import soundfile


class Source(NamedTuple):
    repository: str
    commit: str
    pattern: str  # of the paths to take
    folder: str
    most: int | None = None  # spread evenly over those that match


SOURCES = [
    Source("rhasspy/dataset-voice-kerstin", "f73127135cf8", r"verified/.*\.flac", "voice/train/kerstin", 250),
    Source("rhasspy/dataset-voice-nathalie", "3b3e91f39d13", r"verified/.*\.flac", "voice/train/nathalie", 400),
    Source("rhasspy/dataset-voice-flemishguy", "2576e9c8e5b6", r"wavs/.*\.wav", "voice/train/flemishguy", 280),
    Source(
        "kmturley/karoryfer.black-and-green-guitars",
        "f370da48d378",
        r"Samples/\w+/ord/twang_.*_rr1\.wav",
        "guitar/notes/black_and_green",
        130,
    ),
    Source("karolpiczak/ESC-10", "553c8f1743b9", r".*\.ogg", "esc10"),
    Source(
        "rafaelmardojai/blanket",
        "8b1c27aedde1",
        r".*/(birds|boat|city|coffee-shop|fireplace|storm|summer-night|train|wind)\.ogg",
        "ambiences",
    ),
    # One ear, and a quarter of the angles. A telephone held to the head (hhp) hears almost no room.
    Source(
        "ShotaroUeji/creating_sofa_air",
        "5c08d22238f6",
        r"data/air_(binaural_(\w+_0_0_\d|(aula|stairway)\w*_0_1_\d_(90|0)(_3)?)|phone_\w+_hfrp_0)\.mat",
        "ir/train/aachen",
    ),
]


def git(clone: Path, *arguments: str) -> bytes:
    return subprocess.run(["git", "-C", clone, *arguments], check=True, stdout=subprocess.PIPE).stdout


def as_flac(matlab: bytes) -> bytes:
    stored, flac = scipy.io.loadmat(io.BytesIO(matlab), simplify_cells=True), io.BytesIO()
    response = stored["h_air"] * (0.9 / np.abs(stored["h_air"]).max())
    soundfile.write(flac, response, int(stored["air_info"]["fs"]), "PCM_24", format="FLAC")
    return flac.getvalue()


def gather(source: Source, audio: Path, clones: Path) -> int:
    clone, folder = clones / source.repository.replace("/", "+"), audio / source.folder
    if not clone.exists():
        git(clones, "clone", "--bare", f"https://github.com/{source.repository}", clone.name)
    listing = git(clone, "ls-tree", "-r", "-z", "--name-only", source.commit).decode().split("\0")
    names = [name for name in listing if re.fullmatch(source.pattern, name)]
    count = min(len(names), source.most or len(names))
    folder.mkdir(parents=True, exist_ok=True)
    for name in (names[index * len(names) // count] for index in range(count)):
        content = git(clone, "cat-file", "blob", f"{source.commit}:{name}")  # a checkout can rewrite line ends
        path = folder / re.sub(r"\W+(?!\w+$)", "_", name)
        if path.suffix == ".mat":
            path, content = path.with_suffix(".flac"), as_flac(content)
        path.write_bytes(content)
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("audio", type=Path)
    parser.add_argument("clones", type=Path)
    arguments = parser.parse_args()
    arguments.clones.mkdir(parents=True, exist_ok=True)
    for source in SOURCES:
        print(f"{source.folder}: {gather(source, arguments.audio, arguments.clones)} files", flush=True)


if __name__ == "__main__":
    main()
