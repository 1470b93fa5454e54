import jax
import jax.numpy as jnp
import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.codecs.mel import DB_PER_UNIT, MelCodec
from loudar_jax.hybrid.networks.unet import UNet
from loudar_jax.hybrid.restorers import thresholds
from loudar_jax.priors.prior import Prior
from tests.tiny_priors import tiny_prior, voice

pytestmark = pytest.mark.usefixtures("no_rank_promotion")
KEY = jax.random.key(0)
Z = np.asarray(jax.jit(MelCodec().encode)(voice(0.5)))[:32]
ALL = np.ones(len(Z), np.float32)


def ripple(db):
    """A change of that size in every bin, with no overall gain to speak of."""
    return np.broadcast_to((db / DB_PER_UNIT * (-1.0) ** np.arange(len(Z)))[:, None], Z.shape).astype(np.float32)


def size_db(change):
    return DB_PER_UNIT * float(np.abs(change).mean())


def refine(blind, network=lambda z: z):
    return thresholds.Thresholded(network).refine(jnp.asarray(Z), jnp.asarray(blind), jnp.asarray(ALL)) - Z


def test_em_is_believed_only_when_its_change_stands_out():
    assert size_db(refine(Z + ripple(0.4))) < 1e-3
    assert size_db(refine(Z + ripple(6))) > 5


def test_the_networks_small_changes_are_dropped_and_its_large_ones_kept():
    assert size_db(refine(Z, lambda z: z + ripple(0.2))) < 0.03
    assert size_db(refine(Z, lambda z: z + ripple(6))) == pytest.approx(6, rel=0.2)


def test_a_change_that_does_not_follow_the_spectrum_when_it_shifts_is_doubted():
    comb = (6 / DB_PER_UNIT * np.cos(2 * np.pi * np.arange(128) / 12))[None].astype(np.float32)
    assert size_db(refine(Z, lambda z: z + comb)) < 0.1


def test_the_loudest_bins_keep_their_level_under_a_small_change():
    change = DB_PER_UNIT * np.abs(refine(Z, lambda z: z + ripple(1.5)))
    assert change.flat[Z.argmax()] < 0.5 < 1.2 < change.flat[Z.argmin()]


def test_only_heavy_damage_has_its_faint_bins_cut_further():
    def deepest_over_asked(db):
        cut = (-db / DB_PER_UNIT * (np.arange(len(Z)) % 2))[:, None].astype(np.float32)
        change = DB_PER_UNIT * refine(Z, lambda z: z + cut)[:, -1]
        return float(change.max() - change.min()) / db

    assert deepest_over_asked(4) < 1.01 < 1.1 < deepest_over_asked(16)


def test_neither_part_changes_the_level():
    assert size_db(refine(Z - 0.5, lambda z: z + 0.3)) < 1e-3


@pytest.mark.parametrize("frames", [2, 5, 16, 31, 32])
def test_the_network_sees_neither_the_padding_nor_a_jump_that_the_clip_lacks(frames):
    def check(z):
        seen.append(np.asarray(z))
        return z

    seen, time = [], np.arange(32)[:, None]
    swell = np.where(time < frames, 0.1 * time, -9) * np.ones((1, 128), np.float32)
    with jax.disable_jit():
        thresholds.Thresholded(check).refine(jnp.asarray(swell), None, jnp.asarray(time[:, 0] < frames, jnp.float32))
    assert len(seen) == len(thresholds.SHIFTS)
    np.testing.assert_allclose(seen[0][:frames], swell[:frames], atol=1e-6)
    assert np.abs(np.diff(seen[0], axis=0)).max() < 0.11


@pytest.mark.parametrize("frames", [1, 7])
def test_a_new_unet_changes_nothing_at_any_length(frames):
    network = UNet(width=32, depth=1, heads=1)
    change, _ = jax.jit(network.init_with_output)(KEY, Z[:frames], 0.0)
    np.testing.assert_array_equal(change, np.zeros((frames, 128)))


def test_each_mode_uses_only_its_own_weights():
    prior = tiny_prior("mel", "hybrid")

    def depends_on(mode):
        tuned = prior.with_settings({"hybrid.mode": mode})
        estimate = jax.jit(lambda weights: Prior(tuned.typed, weights, tuned.codec).estimate(KEY, jnp.asarray(Z)).z0)
        spoilt = {name: jax.tree.map(lambda leaf: leaf * np.nan, part) for name, part in prior.weights.items()}
        assert np.isfinite(estimate(prior.weights)).all()
        return {name for name in spoilt if np.isnan(estimate({**prior.weights, name: spoilt[name]})).any()}

    assert depends_on("blind") == {"network"}
    assert depends_on("supervised") == {"refiner"}
    assert depends_on("both") == {"network", "refiner"}


def test_an_unknown_mode_is_named():
    with pytest.raises(lj.LoudarError, match=r"'deaf'.*hybrid\.mode"):
        tiny_prior("mel", "hybrid").with_settings({"hybrid.mode": "deaf"})
