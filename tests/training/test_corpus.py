import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import loudest_rms, mix_down
from loudar_jax.audio.writing import write_audio
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.training.config import load_config
from loudar_jax.training.data.corpus import (
    Take,
    by_performer,
    match_names,
    matches,
    performers_of,
    with_degraded,
)
from loudar_jax.training.data.crops import read_crop
from loudar_jax.training.data.excerpts import Placement, render
from loudar_jax.training.data.scanning import Scan, runs, scan
from loudar_jax.training.data.split import split_corpus
from loudar_jax.training.events import Events
from tests.training.tiny import make_corpus, read, tone, write


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("*_amp_*", True),
        ("*.WAV", True),
        ("item_0", True),
        ("data/item_0/", True),
        ("./data/*", True),
        ("**/*.wav", True),
        ("/data", True),
        ("/item_0", False),
        ("item", False),
        ("*.flac", False),
    ],
)
def test_patterns(pattern, expected):
    assert matches("data/item_0/item_0_amp_1.wav", [pattern]) == expected


def test_a_pattern_for_any_depth_matches_the_top_too():
    assert matches("take.wav", ["**/*.wav"])


@pytest.mark.parametrize(
    ("names", "pattern", "expected"),
    [
        (["a/1.wav", "a/x/2.wav", "b/1.wav", "loose.wav"], "", ["a", "a", "b", "."]),
        (["set/wav/a/1.wav", "set/wav/b/1.wav"], "", ["set/wav/a", "set/wav/b"]),
        (
            ["ManRaw/0_歌/0_歌_1.wav", "ManRaw/0_b_c/0_b_c_12.wav", "WomanRaw/0_歌/0_歌_1.wav"],
            "",
            ["ManRaw/0", "ManRaw/0", "WomanRaw/0"],
        ),
        (["10_a/10_a_0.wav", "11_a/11_a_0.wav"], "", ["10", "11"]),
        (["f1_scale.wav", "m2_scale.wav"], r"([fm]\d)_", ["f1", "m2"]),
    ],
)
def test_performers(names, pattern, expected):
    assert performers_of(names, pattern) == expected


def test_a_file_that_the_performer_pattern_misses_is_named():
    with pytest.raises(LoudarError, match=r"odd\.wav: data\.performer"):
        performers_of(["f1_a.wav", "odd.wav"], r"f\d")


@given(st.lists(st.booleans(), min_size=1, max_size=40), st.integers(0, 4))
def test_runs_hold_exactly_what_is_near_a_flag(flags, margin):
    found = runs(np.array(flags), margin)
    near = [index for index in range(len(flags)) if any(flags[max(0, index - margin) : index + margin + 1])]
    assert [index for start, stop in found for index in range(start, stop)] == near
    assert all(before[1] < after[0] for before, after in pairwise(found))


def test_long_silences_are_cut_and_pauses_kept(tmp_path):
    audio = np.concatenate([np.zeros(48_000), tone(1), np.zeros(12_800), tone(1, gain=0.1), np.zeros(80_000), tone(1)])
    found = scan(write(tmp_path / "take.wav", audio), -50, 1.0)
    assert np.array(found.spans) / 16_000 == pytest.approx(np.array([[2.5, 6.3], [10.3, 11.8]]))
    assert found.level == pytest.approx(loudest_rms(audio, 16_000), rel=1e-3)


def test_unusable_files_are_reported_and_the_rest_kept(tmp_path):
    make_corpus(tmp_path)
    (tmp_path / "ann" / "text.wav").write_text("not audio")
    (tmp_path / "ann" / "gone.wav").symlink_to("nowhere")
    write(tmp_path / "bob" / "silent.wav", np.zeros(16_000))
    notes = []
    assert len(read(tmp_path, notes)) == 4
    assert [name in note for name, note in zip(("gone", "text", "silent"), notes, strict=True)] == [True] * 3


@pytest.mark.parametrize("suffix", ["mp3", "ogg", "opus", "m4a"])
def test_a_compressed_file_is_cropped_to_the_sample_and_never_copied(tmp_path, suffix):
    sweep = 0.3 * np.sin(2 * np.pi * 300 * np.linspace(1, 3, 48_000) ** 2)
    write_audio(tmp_path / f"take.{suffix}", np.stack([sweep, -sweep], axis=1), 16_000)
    (take,), whole = read(tmp_path), read_audio(tmp_path / f"take.{suffix}")[0]
    assert {path.name for path in tmp_path.rglob("*.*") if path.is_file()} == {f"take.{suffix}", "clean.json"}
    for start in (0, 101, 20_001, 44_000):
        crop = read_crop(take.path, take.scan, start, 4000)
        wanted = mix_down(whole[start : start + 4000], take.scan.inverted)
        assert np.std(crop - wanted) < 0.02 * np.std(wanted)  # one sample late would be 0.08 or more


@pytest.mark.parametrize(("gains", "mixed"), [((1, -1), 1), ((-0.5, 1), 0.75), ((1, 1), 1), ((1, -1, 0), 2 / 3)])
def test_channels_in_opposite_phase_do_not_cancel(tmp_path, gains, mixed):
    write(tmp_path / "take.wav", tone(2)[:, None] * gains)
    for _ in ("scanned", "from the index"):
        (recording,) = read(tmp_path)
        assert recording.scan.level == pytest.approx(mixed * loudest_rms(tone(2), 16_000), rel=1e-3)
        heard = render([Placement(recording, 0.0, 2.0, 0.0)], 32_000, 16_000)
        np.testing.assert_allclose(heard, tone(2) / loudest_rms(tone(2), 16_000), atol=5e-3)


def test_only_changed_files_are_read_again(tmp_path, monkeypatch):
    before = read(make_corpus(tmp_path))
    write(tmp_path / "cat" / "take.wav", tone(0.6))
    surveyed = []
    monkeypatch.setattr(
        "loudar_jax.training.data.scanning.scan", lambda path, *rest: surveyed.append(path.name) or scan(path, *rest)
    )
    after = read(tmp_path)
    assert surveyed == ["take.wav"]
    assert [a.digest == b.digest for a, b in zip(before, after, strict=True)] == [True, True, True, False]


def performers(seconds):
    return [Take(None, f"{name}/a.wav", name, Scan("", 1, n, 1, [(0, n)], True)) for name, n in seconds.items()]


def sides(recordings, **settings):
    return [
        list(by_performer(side))
        for side in split_corpus(recordings, load_config({"split": {"seed": 0, **settings}}).split)
    ]


def test_the_split_is_by_performer_and_does_not_depend_on_order():
    recordings = performers({f"singer{index}": 10 for index in range(20)}) * 2
    train, validation, test = sides(recordings, validation=2, test=6)
    assert (len(train), len(validation), len(test), len({*train, *validation, *test})) == (12, 2, 6, 20)
    assert sides(recordings[::-1], validation=2, test=6) == [train, validation, test]
    assert sides(recordings, validation=2, test=6, seed=1)[2] != test
    saved = json.loads(split_corpus(recordings, load_config({"split": {"test_names": ["singer3"]}}).split).to_json())
    assert saved["test"] == {"singer3": ["singer3/a.wav"] * 2}


def test_by_default_only_a_performer_that_can_be_spared_is_held_out():
    assert sides(performers({"me": 60})) == [["me"], [], []]
    assert sides(performers({"a": 60, "b": 50})) == [["a", "b"], [], []]
    assert sides(performers({"a": 60, "b": 50, "c": 5})) == [["a", "b"], ["c"], []]


@pytest.mark.parametrize(
    "settings", [{"validation": 2}, {"test_names": ["z"]}, {"test_names": ["a"], "validation_names": ["a"]}]
)
def test_an_impossible_split_is_refused(settings):
    with pytest.raises(UsageError, match="split"):
        sides(performers({"a": 1, "b": 1}), **settings)


@pytest.mark.parametrize(
    ("clean", "degraded", "suffix", "expected"),
    [
        (["a/1.flac", "b/1.flac"], ["a/1.wav", "b/1.wav", "c/1.wav"], "", ["a/1.flac", "b/1.flac", None]),
        (["1.wav"], ["mesa/1.wav", "plexi/1.wav"], "", ["1.wav", "1.wav"]),
        (["a/x.wav", "a/y.wav", "b/y.wav"], ["x.wav", "y.wav"], "", ["a/x.wav", None]),
        (["i/i.wav"], ["i/i_amp_1.wav", "i/i_amp_2.wav", "i/i_gp.wav"], r"_amp_\d", ["i/i.wav", "i/i.wav", None]),
    ],
)
def test_pairing(clean, degraded, suffix, expected):
    pairs = match_names(clean, degraded, suffix)
    assert [pairs.get(name) for name in degraded] == expected


def test_files_without_an_aligned_twin_are_reported(tmp_path):
    clean, wet, notes = make_corpus(tmp_path / "clean"), tmp_path / "wet", []
    write(wet / "ann" / "long.flac", tone(3))
    write(wet / "bob" / "stereo.wav", tone(0.5))
    paired = with_degraded(read(clean), clean, wet, load_config().data, tmp_path / "index.json", Events(notes.append))
    assert [(take.name, take.degraded.name) for take in paired] == [("ann/long.wav", "ann/long.flac")]
    assert [name in note for name, note in zip(("stereo", "short.", "take"), notes, strict=True)] == [True] * 3
