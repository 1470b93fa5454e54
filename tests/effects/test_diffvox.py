import json
import shutil

import numpy as np
import pyloudnorm
import pytest
import soundfile as sf

from loudar_jax.audio.samples import resample
from loudar_jax.effects import diffvox as chain
from loudar_jax.effects.diffvox import RATE, load_presets
from loudar_jax.effects.filters import equalise
from loudar_jax.errors import LoudarError


@pytest.fixture(scope="module")
def presets(shared):
    return load_presets(shared / "diffvox/upstream")


@pytest.fixture(scope="module")
def dry(shared):
    return sf.read(shared / "diffvox/golden_input.wav", dtype="float32")[0]


@pytest.fixture
def folder(shared, tmp_path):
    return shutil.copytree(shared / "diffvox/upstream", tmp_path / "presets", copy_function=shutil.copyfile)


def snr(expected, actual):
    return 10 * np.log10(np.sum(expected**2) / np.sum((expected - actual) ** 2))


def leaves(tree, path=""):
    if isinstance(tree, dict | list):
        items = tree.items() if isinstance(tree, dict) else enumerate(tree)
        return {name: leaf for key, branch in items for name, leaf in leaves(branch, f"{path}/{key}").items()}
    return {path: tree}


def test_the_loader_gives_the_physical_values(shared, presets):
    expected = json.loads((shared / "diffvox/presets.json").read_text())["presets"]
    assert len(presets) == 365
    ours, theirs = leaves(presets), leaves(expected)
    numbers = [key for key in theirs if not key.endswith("type")]
    assert {**ours, **dict.fromkeys(numbers)} == {**theirs, **dict.fromkeys(numbers)}
    # The expected values were worked out in float32.
    np.testing.assert_allclose([ours[key] for key in numbers], [theirs[key] for key in numbers], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("row", [8, 119, 259])
def test_the_chain_matches_diffvox_stage_by_stage(shared, presets, dry, row):
    preset, stages = presets[row], np.load(shared / f"diffvox/golden_stages_{row:03}.npz")
    sent = stages["dynamics"] + preset["delay_to_reverb_send"] * stages["delay"]
    assert snr(stages["eq"][0], equalise(dry, RATE, preset["eq"])) > 60
    assert snr(stages["dynamics"][0], chain.dynamics(stages["eq"][0], preset["dynamics"])) > 60
    assert snr(stages["delay"], chain.delay(stages["dynamics"][0], preset["delay"])) > 60
    assert snr(stages["reverb"], chain.reverb(sent, preset["reverb"])) > 60
    assert snr(sf.read(shared / f"diffvox/golden_output_{row:03}.wav")[0], chain.diffvox(dry, RATE, preset)) > 60


@pytest.mark.slow
def test_every_third_preset_gives_finite_audio(presets, dry):
    long = np.resize(dry, 5 * RATE)  # past the end of the delay's response
    for preset in list(presets)[::3]:
        assert 1e-3 < np.abs(chain.diffvox(long, RATE, preset)).max() < 100, preset["id"]


def test_other_rates_keep_their_length_and_timing(presets, dry):
    wet = chain.diffvox(resample(dry, RATE, 48000), 48000, presets[8])
    assert wet.shape == (96000, 2)
    assert snr(chain.diffvox(dry, RATE, presets[8]), resample(wet, 48000, RATE)) > 30
    assert chain.diffvox(dry[:1], 192000, presets[8]).shape == (1, 2)


@pytest.mark.parametrize(("scale", "samples"), [(1, RATE), (1e-6, RATE), (1, 4410)])
def test_levelling_reaches_minus_18_lufs_on_quiet_and_short_clips(scale, samples):
    tone = np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE) * scale
    levelled = tone * 10 ** (chain.levelling_db(tone[:samples], RATE) / 20)
    assert pyloudnorm.Meter(RATE).integrated_loudness(levelled) == pytest.approx(-18, abs=0.01)


def test_silence_is_not_levelled():
    assert chain.levelling_db(np.zeros(RATE), RATE) == 0


def test_without_an_index_every_row_is_a_preset(folder):
    (folder / "train_index.npy").unlink()
    assert len(load_presets(folder)) == 385


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "info.json").unlink(), "info.json: cannot read"),
        (lambda folder: (folder / "info.json").write_text("{,"), "info.json is not JSON"),
        (lambda folder: (folder / "info.json").write_text("{}"), "'params_keys' is missing"),
        (lambda folder: (folder / "raw_params.npy").write_bytes(b""), "raw_params.npy is not a complete array"),
        (lambda folder: np.save(folder / "raw_params.npy", np.array([None])), "raw_params.npy is not a complete array"),
        (lambda folder: np.save(folder / "raw_params.npy", np.zeros((385, 130))), "151 values a row"),
        (lambda folder: np.save(folder / "raw_params.npy", np.full((385, 151), np.nan)), "NaN"),
        (lambda folder: np.save(folder / "train_index.npy", [999]), "does not hold DiffVox presets"),
    ],
)
def test_a_damaged_folder_is_named(folder, damage, message):
    damage(folder)
    with pytest.raises(LoudarError, match=message):
        load_presets(folder)
