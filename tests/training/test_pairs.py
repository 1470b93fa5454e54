"""What the pairs tell a selective network to keep, and how real devices enter their scenes."""

import shutil
from pathlib import Path as Folder

import numpy as np
import pytest
from ml_collections import ConfigDict

from loudar_jax.effects.draws import Dice
from loudar_jax.errors import UsageError
from loudar_jax.evaluation.metrics import mel_distance
from loudar_jax.hybrid.pairs.maker import PairMaker
from loudar_jax.hybrid.pairs.path import Device, Material, Path
from loudar_jax.hybrid.pairs.scenes import ALONE, SCENES
from loudar_jax.training.data.material import _devices, load_material
from loudar_jax.training.presets import personal

RATE = 48_000
DEVICES = _devices(Folder(__file__).parents[2] / "scripts" / "devices")


def phrase(rng, samples=RATE // 2):
    time = np.arange(samples) / RATE
    note = sum(np.sin(2 * np.pi * 180 * k * time + k * k) / k for k in range(1, 40)) + 0.1 * rng.normal(size=samples)
    return np.float32(note * np.exp(-14 * (time % 0.25)))


def path_of(seed, devices=(), kept=()):
    rng = np.random.default_rng(seed)
    return Path(phrase(rng), RATE, rng, Material(devices=devices), (), lambda: phrase(rng), 0.5, kept)


def maker_of(selective):
    own = {"frames": 8, "instrument": "voice", "exclude": (), "untouched": 0.2, "repaired": 0.0}
    return PairMaker(draw_dry=phrase, material=Material(), selective=selective, **own)


@pytest.mark.parametrize("kind", ALONE)
def test_a_kind_that_is_asked_for_alone_has_a_scene_that_holds_just_that(kind):
    path = path_of(0)
    ALONE[kind][1](path)
    assert path.held == {kind}
    assert mel_distance(path.wanted, path.audio) > 0.1


@pytest.mark.parametrize("instrument", SCENES)
def test_a_scene_changes_nothing_but_the_kinds_that_it_says_it_holds(instrument):
    for seed, (_, scene) in enumerate(SCENES[instrument]):
        first = path_of(seed)
        scene(first)
        again = path_of(seed, kept=first.held)
        scene(again)
        assert mel_distance(again.wanted, again.audio) < 0.01


@pytest.mark.parametrize("selective", [False, True])
def test_only_a_selective_network_is_told_to_keep_anything(selective):
    pairs = maker_of(selective)([np.random.default_rng(seed) for seed in range(10)])
    assert all(np.isfinite(part).all() for part in pairs)
    assert pairs.kept.any() == selective


def test_even_the_rare_faults_are_often_there_to_be_kept():
    maker = maker_of(selective=True)
    paths = (maker._from_a_scene(np.random.default_rng(seed), RATE)[1] for seed in range(100))
    assert sum(bool({"hum", "clicks"} & path.held & set(path.kept)) for path in paths) >= 10  # of 18 expected


def test_a_device_replaces_its_family_and_plays_both_sides_alike_when_it_is_kept():
    path = path_of(0, [Device("compress", lambda audio, rate, dice: np.roll(audio, dice.seed() % 999))], {"dynamics"})
    dry = path.audio
    path.through("distortion", np.negative)
    path.effect("compress", 1)
    np.testing.assert_allclose(path.wanted, -path.audio)
    np.testing.assert_allclose(np.sort(path.wanted), np.sort(dry))
    assert not np.allclose(path.wanted, dry)


def test_devices_are_held_out_by_name_and_a_folder_without_any_is_refused(tmp_path):
    pairs = ConfigDict(personal().pairs.to_dict() | {"devices": [str(tmp_path)], "held_out": ["b*"]})
    with pytest.raises(UsageError, match="defines DEVICES"):
        load_material(pairs, RATE)
    (tmp_path / "mine.py").write_text("DEVICES = {'a': ('eq', min), 'bb': ('room', max)}")
    assert [material.devices for material in load_material(pairs, RATE)] == [[("eq", min)], [("room", max)]]
    (tmp_path / "mine.py").write_text("DEVICES = {'a': ('reverb', min)}")
    with pytest.raises(UsageError, match="the family of a"):
        load_material(pairs, RATE)


@pytest.mark.parametrize("name", ["opus", "mp3"])
def test_a_codec_keeps_time(name):
    dry = np.random.default_rng(0).standard_normal(RATE // 2, np.float32)
    wet = DEVICES[name].play(dry, RATE, Dice(np.random.default_rng(0), 0.1))
    assert wet.shape == dry.shape
    assert abs(np.correlate(np.pad(wet, 2000), dry).argmax() - 2000) <= 6


@pytest.mark.slow
@pytest.mark.skipif(not all(map(shutil.which, ("lv2file", "applyplugin"))), reason="needs the plug-ins and their hosts")
@pytest.mark.parametrize("name", DEVICES)
def test_each_device_changes_the_sound_the_same_way_every_time(name):
    dry = phrase(np.random.default_rng(0))
    wet, again = (DEVICES[name].play(dry, RATE, Dice(np.random.default_rng(0), 0.9)) for _ in range(2))
    assert (wet.shape, wet.dtype) == (dry.shape, np.float32)
    assert mel_distance(dry, wet) > 0.05
    np.testing.assert_allclose(wet, again, atol=1e-3)
