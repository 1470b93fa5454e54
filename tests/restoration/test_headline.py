"""The README's figures, measured again on the clips that they come from."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import loudar_jax as lj

pytestmark = pytest.mark.slow

SONGS = {"stereo plate": "plate", "stereo hall": "hall", "mono plate": "mono"}
FOLDERS = {
    "early reflections": "unheard/reflections",
    "a lost top": "unheard/lowpass",
    "echo": "voice/echo",
    "clipping": "voice/clip",
    "studio vocals": "real/productions/wet",
    "singers in real places": "real/rooms/wet",
    "amplifier": "real/amplifiers/wet",
    "pedals": "real/pedals/wet",
    "clipped guitar": "real/guitar_clipping/wet",
    "overdrive": "real/overdrive/wet",
    "clipped speech": "real/speech_clipping/wet",
    "noisy speech": "real/speech_noise/wet",
    "reverberant speech": "real/speech_reverb/wet",
    "speech with several faults": "real/speech_mixed/wet",
}


def claims():
    """A row names its sets in the first cell, and gives their figures in bold."""
    page = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    for names, figures in re.findall(r"^\| ([^|]+) \|.*\*\*([\d%, ]+)\*\*", page, re.MULTILINE):
        yield from zip(names.lower().split(", "), map(int, re.findall(r"\d+", figures)), strict=True)


@pytest.fixture(scope="module")
def songs(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("songs")
    subprocess.run([sys.executable, shared / "yardstick" / "songs.py", folder], check=True)
    return folder


def test_every_figure_is_read():
    assert {*SONGS, *FOLDERS, "chorus", "plosives"} <= dict(claims()).keys()


@pytest.mark.parametrize(("name", "claimed"), list(claims()))
def test_a_figure_holds_to_within_two_points(shared, songs, name, claimed):
    folder = songs / SONGS[name] if name in SONGS else shared / "yardstick" / FOLDERS.get(name, f"unheard/{name}")
    paths = sorted(folder.glob("*.flac"))
    takes, rows = [soundfile.read(path, dtype="float32") for path in paths], []
    results = lj.restore_many(takes)
    for path, (wet, rate), restored in zip(paths, takes, results, strict=True):
        dry = soundfile.read(folder.parent / "dry" / path.name)[0]
        rows.append([lj.mel_distance(dry, audio, rate) for audio in (wet, restored)])
    before, after = np.mean(rows, axis=0)
    assert 100 * (1 - after / before) == pytest.approx(claimed, abs=2)
