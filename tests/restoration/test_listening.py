"""Only what the listener hears is worked on, unless the user asks for it."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import soundfile as sf

import loudar_jax as lj
from loudar_jax.hybrid.listener import EFFECTS
from loudar_jax.hybrid.waveform.listening import Hearing
from loudar_jax.hybrid.waveform.orders import orders_for
from loudar_jax.hybrid.waveform.plan import Stage
from loudar_jax.hybrid.waveform.undoing import is_tried
from tests.tiny_priors import snr_db

DRY_MUSIC = ("guitar", "drums", "muted_strums", "beatbox", "stutter", "whisper", "two_voices", "finger_snaps")
EVERY_KIND_BUT_NOISE = frozenset({"reverb", "echo", "modulation", "distortion", "hum", "clicks", "dynamics", "tone"})


def hearing(*channels, together=False):
    return Hearing(
        np.array([[3 if each in heard else -3 for each in EFFECTS] for heard in channels]), np.bool(together)
    )


@pytest.fixture(scope="module")
def bundled():
    return lj.load_prior("voice")


def tried(plan, heard):
    return [stage.name for stage in plan.unguided + plan.guided if is_tried(stage, heard, heard.groups()[0], plan)]


def test_a_stage_is_tried_where_it_is_heard_or_asked_for(bundled):
    assert tried(bundled.plan(), hearing(["any"])) == []
    assert tried(bundled.plan(), hearing(["hum", "reverb"])) == ["hum", "reverb", "ambience"]
    assert tried(bundled.plan(asked=frozenset({"modulation"})), hearing([])) == ["tremolo", "delay"]
    own, deaf = Stage("mine", lj.Inverse(None, None)), hearing([])
    assert is_tried(own, deaf, deaf.groups()[0], bundled.plan())


def test_the_network_runs_on_the_performer_in_whom_something_is_heard(bundled):
    def wanted(heard):
        return [bool(order.wanted) for order in orders_for(heard, np.ones((2, 1)), bundled.plan(), ())]

    assert wanted(hearing([], ["noise"])) == [False, True, False]
    assert wanted(hearing([], ["noise"], together=True)) == [False, False, True]
    assert wanted(hearing([], ["tremolo"], together=True)) == [False, False, False]


@pytest.mark.parametrize(("heard", "told"), [(["noise"], 0), (["noise", "reverb"], 8), ([], 8)])
def test_the_network_is_told_what_to_keep_unless_all_that_is_heard_is_to_go(bundled, heard, told):
    plan = bundled.plan(EVERY_KIND_BUT_NOISE, frozenset({"noise"}))
    (order,) = orders_for(hearing(heard), jnp.ones((1, 1)), plan, plan.kept)
    assert (bool(order.wanted), order.kept.sum()) == (True, told)


@pytest.mark.parametrize(("noise", "dynamics", "told"), [(0.3, 1.0, 8), (1.0, 0.3, 0), (4.0, 2.0, 8)])
def test_a_kept_kind_counts_if_it_is_plain_or_clearer_than_what_is_to_go(bundled, noise, dynamics, told):
    margins = np.array([[{"noise": noise, "dynamics": dynamics}.get(each, -3) for each in EFFECTS]])
    plan = bundled.plan(EVERY_KIND_BUT_NOISE, frozenset({"noise"}))
    (order,) = orders_for(Hearing(margins, np.False_), jnp.ones((1, 1)), plan, plan.kept)
    assert order.kept.sum() == told


@pytest.mark.parametrize(("asked", "heard"), [("clicks", "thumps"), ("hum", "hum")])
def test_the_network_is_always_told_where_a_stage_does_the_work(bundled, asked, heard):
    plan = bundled.plan((EVERY_KIND_BUT_NOISE | {"noise"}) - {asked}, frozenset({asked}))
    (order,) = orders_for(hearing([heard]), jnp.ones((1, 1)), plan, plan.kept)
    assert (bool(order.wanted), order.kept.sum()) == (True, 8)


@pytest.mark.parametrize("name", DRY_MUSIC)
def test_dry_music_is_left_alone_with_no_flags(shared, loudar, tmp_path, name):
    source = shared / "cases" / "dry_music" / f"{name}.flac"
    outcome = loudar("restore", source, "-o", tmp_path / "out.flac", "--json")
    assert (outcome.status, json.loads(outcome.stdout)["found"]) == (0, [])
    (before, rate), (after, _) = (sf.read(path, always_2d=True) for path in (source, tmp_path / "out.flac"))
    for was, now in zip(before.T, after.T, strict=True):
        assert snr_db(was, now) > 25
        assert lj.mel_distance(was, now, rate) < 0.5


@pytest.mark.slow
def test_only_noise_removes_as_much_as_the_default(shared):
    dry = sf.read(shared / "yardstick/voice/dry/vocadito_1_00.flac", dtype="float32")[0]
    wet = dry + np.float32(0.1 * dry.std()) * np.random.default_rng(0).standard_normal(len(dry), np.float32)
    before, default, asked = (
        lj.mel_distance(dry, x) for x in (wet, lj.restore(wet, 48_000), lj.restore(wet, 48_000, only="noise"))
    )
    assert asked < default + 0.02 * before < 0.7 * before
