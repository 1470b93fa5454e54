from pathlib import Path

import pytest

from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.evaluation.pairing import name_systems, pair_folders


def pair(root, clean, outputs):
    for folder, names in {"clean": clean, "out": outputs}.items():
        for name in names:
            (root / folder / name).parent.mkdir(parents=True, exist_ok=True)
            (root / folder / name).touch()
    return pair_folders(root / "clean", {"out": root / "out"})


@pytest.mark.parametrize(
    ("clean", "outputs"),
    [
        (["a/1.flac", "b/1.flac"], ["a/1.WAV", "b/1.mp3"]),
        (["a/1.wav", "b/2.wav"], ["1.wav", "2.wav"]),
        (["v1.2.wav", "v1.3.wav"], ["v1.2.restored.wav", "v1.3.restored.wav"]),
        (["caf\u00e9.wav"], ["cafe\u0301.wav"]),
    ],
)
def test_files_pair_by_stem(tmp_path, clean, outputs):
    pairing = pair(tmp_path, clean, [*outputs, "manifest.json", "._1.wav"])
    assert [clip.outputs["out"] for clip in pairing.clips] == [tmp_path / "out" / name for name in outputs]
    assert not pairing.unpaired


def test_an_ambiguous_stem_is_named_and_not_guessed(tmp_path):
    pairing = pair(tmp_path, ["a/1.wav", "b/1.wav", "b/2.wav"], ["1.wav", "2.wav"])
    assert [clip.name for clip in pairing.clips] == ["b/2"]
    named = [Path(line.partition(": ")[0]).relative_to(tmp_path).as_posix() for line in pairing.unpaired]
    assert named == ["out/1.wav", "clean/a/1.wav", "clean/b/1.wav"]


@pytest.mark.parametrize(
    ("outputs", "cause"),
    [(["1.wav", "1.flac"], "same stem"), (["2.wav"], "no file has the stem"), (["a.txt"], "no audio"), ([], "no such")],
)
def test_unusable_folders(tmp_path, outputs, cause):
    with pytest.raises(LoudarError, match=cause):
        pair(tmp_path, ["1.wav"], outputs)


def test_systems_are_named_by_their_folders(tmp_path):
    (tmp_path / "lr=0.1").mkdir()
    arguments = ["runs/a/out/", "runs/b/out", "Apollo=x/y", str(tmp_path / "lr=0.1")]
    assert list(name_systems(arguments)) == ["a/out", "b/out", "Apollo", "lr=0.1"]
    with pytest.raises(UsageError, match="NAME=FOLDER"):
        name_systems(["out", "out"])
