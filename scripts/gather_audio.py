#!/usr/bin/env python3
"""Add the public recordings that the bundled networks and the listener learn from to a folder of training audio.

python scripts/gather_audio.py AUDIO CLONES    # each repository is cloned into CLONES, unless it is there

Only audio is read from the repositories, each at a fixed commit. The configs and docs/listener.md credit them.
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
    joined: bool = False  # the files are numbered pieces of one recording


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
    Source(
        "jatinchowdhury18/KlonCentaur",
        "f3bb633a593b",
        r"GainStageTraining/DataIn/.*\.wav",
        "guitar/train/klon_centaur",
        joined=True,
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
    # For the listener alone, from the closest microphones.
    Source("sfzinstruments/body_percussion", "4ac9d8966679", r".*(snap|clap).*\.wav", "snaps/body"),
    Source("sfzinstruments/body_percussion", "4ac9d8966679", r".*\.wav", "drums/body", 100),
    Source(
        "sfzinstruments/karoryfer.gogodze-phu-vol-ii", "69a0274cdc39", r".*/front_mic/.*\.wav", "drums/gogodze", 120
    ),
    Source(
        "sfzinstruments/DrumGizmo.MuldjordKit",
        "fc165714974a",
        r".*/(\w{3})\w*/\d+-\w+-\1\w*\.flac",  # the microphone that is named after the drum
        "drums/muldjord",
        120,
    ),
    Source("sfzinstruments/karoryfer.growlybass", "4f483268fc66", r"(sustain|staccato)/.*\.wav", "bass/growly", 100),
    Source("sfzinstruments/karoryfer-bigcat.cello", "6fd75fbfc1db", r"Samples/(?!noises).*\.wav", "other/cello", 80),
    Source("sfzinstruments/BengtNilsson.HeadroomPiano", "2a7df3f72522", r".* CLOSE .*\.flac", "other/piano", 60),
    Source("sfzinstruments/MTG.SoloSax", "b494d256549b", r".*_[fp]_\d+\.flac", "other/saxophone", 80),
]


def git(clone: Path, *arguments: str) -> bytes:
    return subprocess.run(["git", "-C", clone, *arguments], check=True, stdout=subprocess.PIPE).stdout


def as_flac(audio: np.ndarray, rate: int) -> bytes:
    flac = io.BytesIO()
    soundfile.write(flac, audio * (0.9 / np.abs(audio).max()), rate, "PCM_24", format="FLAC")
    return flac.getvalue()


def from_matlab(content: bytes) -> bytes:
    stored = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    return as_flac(stored["h_air"], int(stored["air_info"]["fs"]))


def joined(contents: dict[str, bytes]) -> bytes:
    in_order = sorted(contents, key=lambda name: int(re.sub(r"\D", "", name)))
    pieces, rates = zip(*(soundfile.read(io.BytesIO(contents[name])) for name in in_order), strict=True)
    return as_flac(np.concatenate(pieces), rates[0])


def gather(source: Source, audio: Path, clones: Path) -> int:
    clone, folder = clones / source.repository.replace("/", "+"), audio / source.folder
    if not clone.exists():
        git(clones, "clone", "--bare", f"https://github.com/{source.repository}", clone.name)
    listing = git(clone, "ls-tree", "-r", "-z", "--name-only", source.commit).decode().split("\0")
    names = [name for name in listing if re.fullmatch(source.pattern, name)]
    count = min(len(names), source.most or len(names))
    folder.mkdir(parents=True, exist_ok=True)
    chosen = (names[index * len(names) // count] for index in range(count))
    # A checkout can rewrite line ends.
    contents = {name: git(clone, "cat-file", "blob", f"{source.commit}:{name}") for name in chosen}
    if source.joined:
        contents = {"whole.flac": joined(contents)}
    for name, content in contents.items():
        path = folder / re.sub(r"\W+(?!\w+$)", "_", name)
        if path.suffix == ".mat":
            path, content = path.with_suffix(".flac"), from_matlab(content)
        path.write_bytes(content)
    return len(contents)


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
