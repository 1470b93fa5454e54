import threading
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.audio.samples import loudest_rms
from loudar_jax.codecs.mel import MelCodec
from loudar_jax.training.config import load_config
from loudar_jax.training.data import augment
from loudar_jax.training.data.batches import draw_of, make_batches, prefetch
from loudar_jax.training.data.corpus import Take
from loudar_jax.training.data.examples import FreshExamples
from loudar_jax.training.data.excerpts import Placement, Planner, render, tile
from loudar_jax.training.data.scanning import Scan
from loudar_jax.training.data.sources import make_recipe
from loudar_jax.training.model import spec_of
from tests.training.tiny import make_corpus, read, tone, write

LENGTHS = st.lists(st.integers(1, 900), min_size=1, max_size=8)


def takes(lengths, performer="me"):
    return [
        Take(None, f"{performer}/{index}", performer, Scan("", 100, 50 + n, 1, [(50, 50 + n)], True))
        for index, n in enumerate(lengths)
    ]


def recipe_for(overrides, has_degraded=False):
    config = load_config("personal", {"network.frames": 8, **overrides})
    return make_recipe(config, spec_of(config), MelCodec(), has_degraded)


def pitch(audio, rate):
    return np.abs(np.fft.rfft(audio)).argmax() * rate / len(audio)


@given(LENGTHS, st.floats(0.3, 5))
def test_tiles_hold_all_the_audio(lengths, seconds):
    heard = Counter()
    plans = list(tile(takes(lengths), seconds))
    for piece in (piece for plan in plans for piece in plan):
        heard[piece.recording.name] += min(piece.seconds, seconds - piece.at)
    assert all(heard[take.name] > take.seconds - 1e-6 for take in takes(lengths))
    assert (len(plans) - 1) * seconds < sum(lengths) / 100 + 0.2 * len(lengths)


@given(LENGTHS, st.floats(0.1, 5), st.integers(0, 99), st.booleans())
def test_a_drawn_excerpt_is_full_and_stays_inside_the_sound(lengths, seconds, seed, as_notes):
    plan = Planner(takes(lengths), 1.0, ["me"] * as_notes).draw(np.random.default_rng(seed), seconds)
    assert plan[0].at == 0
    assert max(piece.at + piece.seconds for piece in plan) > seconds - 0.41
    for piece in plan:
        assert 0.5 <= piece.start <= piece.start + piece.seconds * piece.speed <= 0.5 + piece.recording.seconds + 1e-9


@pytest.mark.parametrize(("balance", "share"), [(0, 1 / 2), (0.5, 1 / 4), (1, 1 / 10)])
def test_performers_are_balanced(balance, share):
    planner, rng = Planner(takes([100], "rare") + takes([900], "common"), balance), np.random.default_rng(0)
    drawn = [planner.draw(rng, 0.5)[0].recording.performer == "rare" for _ in range(2000)]
    assert np.mean(drawn) == pytest.approx(share, abs=0.03)


def test_rendering_resamples_changes_speed_and_levels(tmp_path):
    write(tmp_path / "take.wav", tone(2, 200, gain=0.01))
    audio = render([Placement(read(tmp_path)[0], 0.2, 1.5, 0.0)], 48_000, 48_000, speed=1.5)
    assert pitch(audio, 48_000) == 300
    assert loudest_rms(audio, 48_000) == pytest.approx(1, rel=0.01)


def test_a_quiet_passage_stays_quiet(tmp_path):
    write(tmp_path / "take.wav", np.concatenate([tone(1, 1000), tone(1, 1000, gain=0.03)]))
    source = FreshExamples(Planner(read(tmp_path), 1.0), recipe_for({"data.augment": False}), MelCodec(), 1)
    latents = source([np.random.default_rng(seed) for seed in range(16)])
    assert latents.shape == (16, 1, 8, 128)
    power = np.exp(3 * latents[:, 0] - 10).sum(axis=2)
    assert np.percentile(power, [10, 90]) == pytest.approx([0.01, 1], rel=0.03)


def test_pairs_are_aligned_and_levelled_by_the_degraded_side(tmp_path):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 32_000)
    write(tmp_path / "dry" / "take.wav", noise)
    write(tmp_path / "wet" / "take.wav", np.clip(noise, -0.1, 0.1))
    recording = read(tmp_path / "dry")[0]._replace(degraded=read(tmp_path / "wet")[0])
    recipe = recipe_for({"kind": "regressor", "data.augment": False}, has_degraded=True)
    dry, wet = recipe.audio([Placement(recording, 0.3, 1.0, 0.0)], 1.1, np.random.default_rng(0))
    assert 0.85 < np.corrcoef(dry, wet)[0, 1] < 0.97
    assert [loudest_rms(side, 48_000) for side in (dry, wet)] == pytest.approx([10 ** (-18 / 20)] * 2, rel=1e-3)


@pytest.mark.parametrize("untouched", [0, 1])
def test_random_chains_make_the_degraded_side(tmp_path, untouched):
    recipe = recipe_for({"kind": "conditional", "pairs.untouched": untouched})
    dry, wet = recipe.audio([Placement(read(make_corpus(tmp_path))[0], 0, 2, 0)], 1.0, np.random.default_rng(1))
    assert len(dry) == recipe.samples
    assert np.allclose(dry, wet, atol=1e-6) == untouched


def test_a_batch_depends_only_on_the_seed_and_the_step(tmp_path):
    planner, recipe = Planner(read(make_corpus(tmp_path)), 0.5), recipe_for({})
    alone, threaded = (FreshExamples(planner, recipe, MelCodec(), workers) for workers in (1, 3))
    whole = make_batches(alone, 7, range(4), reuse=2)
    earlier, batch = whole(4), whole(5)
    np.testing.assert_array_equal(make_batches(threaded, 7, [2, 3], reuse=2)(5), batch[2:])
    assert not np.array_equal(batch, earlier)
    assert not np.array_equal(batch, make_batches(alone, 8, range(4), reuse=2)(5))


@pytest.mark.parametrize(("reuse", "stride"), [(1, 4), (2, 4), (4, 4), (8, 4), (3, 20)])
def test_each_draw_is_loaded_once_and_used_as_often_as_asked(reuse, stride):
    loads = []
    batch_at = make_batches(loads.append, 0, [0], reuse, stride)
    uses = Counter(batch_at(step) or draw_of(step, reuse, stride) for step in range(1000))
    assert len(loads) == len(uses)
    assert {uses[draw] for draw in range(40, 100)} == {reuse}


def test_loading_runs_ahead_and_passes_errors_on():
    loaded = threading.Event()

    def load(step):
        if step == 3:
            loaded.set()
            raise OSError("gone")
        return step

    with prefetch(load, 1, 9) as batches:
        assert next(batches) == 1
        assert loaded.wait(60)
        assert next(batches) == 2
        with pytest.raises(OSError, match="gone"):
            next(batches)


@pytest.mark.parametrize(
    ("setting", "least", "most"), [({"treble_under_db": 15.0}, 2, 14), ({"mellow_share": 1.0}, 3, 26)]
)
def test_treble_is_turned_down_and_the_power_kept(setting, least, most):
    def treble_db(audio):
        power = np.abs(np.fft.rfft(audio)) ** 2
        return 10 * np.log10(power[2000:].sum() / power.sum())

    time, only = (
        np.arange(48_000, dtype=np.float32) / 48_000,
        augment.DEFAULTS | {"tilt_db": 0, "ripple_db": 0} | setting,
    )
    bright = np.sin(2 * np.pi * 60 * time) + 0.7 * np.sin(2 * np.pi * 4000 * time)
    for seed in range(5):
        coloured = augment.colour(bright, 48_000, np.random.default_rng(seed), 1.0, only)
        assert least < treble_db(bright) - treble_db(coloured) < most
        assert coloured.std() == pytest.approx(bright.std(), rel=0.01)
