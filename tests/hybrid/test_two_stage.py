import jax
import jax.numpy as jnp
import numpy as np
import pytest

from loudar_jax.codecs import mel
from loudar_jax.hybrid.losses import Pair, _band_error_db, _either, _gained_db
from loudar_jax.hybrid.networks.unet import likely_comb, ripple

TIME = np.arange(24_000) / mel.RATE


def note(hertz, partials=range(1, 13)):
    return np.float32(sum(np.sin(2 * np.pi * k * hertz * TIME + k) / k for k in partials))


def middle_frame(latent):
    return np.asarray(latent)[len(latent) // 2]


@pytest.mark.parametrize("hertz", [131, 247, 523])
def test_the_comb_has_a_fundamental_that_the_recording_lacks(hertz):
    noise = np.random.default_rng(0).normal(0, 0.1, len(TIME))
    comb = middle_frame(likely_comb(mel.MelCodec().encode(note(hertz, range(2, 13)) + noise)))
    on, between = (comb[np.abs(mel.BAND_HERTZ - k * hertz).argmin()] for k in (1, 1.5))
    assert on > between + 0.5
    assert np.corrcoef(comb, middle_frame(ripple(mel.MelCodec().encode(note(hertz) + noise))))[0, 1] > 0.7


def test_noise_has_a_fainter_comb_than_a_note():
    noise = np.random.default_rng(0).normal(size=len(TIME))
    of_noise, of_note = (likely_comb(mel.MelCodec().encode(audio)).std() for audio in (noise, note(220)))
    assert of_noise < 0.5 * of_note


@pytest.mark.parametrize("first", [True, False])
def test_either_has_the_value_and_gradient_of_a_cond(first):
    branches = lambda a, b: jnp.sum(a["w"] ** 2) * b, lambda a, b: jnp.sin(b)
    inputs = {"w": jnp.array([1.0, -2.0])}, jnp.array(0.3)
    ours, plain = (
        jax.value_and_grad(lambda *x, form=form: form(first, *branches, *x), (0, 1))(*inputs)
        for form in (_either, jax.lax.cond)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), ours, plain)


def test_a_cut_or_a_boost_that_goes_too_far_costs_more_than_as_much_left_over_and_a_gain_almost_nothing():
    dry = jnp.full((400, mel.BANDS), 0.1)
    patch = jnp.ones_like(dry).at[10:14].set(2.0)
    cut, left, louder = (_band_error_db(estimate, dry, dry * patch) for estimate in (dry / patch, dry * patch, 2 * dry))
    assert cut > 1.15 * left
    assert _band_error_db(dry * patch, dry, dry / patch) > 1.15 * left
    assert louder < 0.2


def test_an_error_of_a_decibel_in_every_band_reads_as_one():
    dry = jnp.full((400, mel.BANDS), 0.1)
    rippled = dry * 10 ** (0.1 * (-1.0) ** jnp.arange(mel.BANDS))[None]
    assert _band_error_db(rippled, dry, rippled) == pytest.approx(1, abs=0.05)


def test_the_waveform_counts_only_where_the_recording_has_kept_its_phase():
    dry, other = np.random.default_rng(0).standard_normal((2, 24_000), np.float32)
    closer = dry + 0.25 * other
    kept, turned = (_gained_db(closer, Pair(dry, wet, None, None)) for wet in (dry + 0.5 * other, np.roll(dry, 5)))
    assert kept == pytest.approx(5.2, abs=0.2)  # a quarter of the noise, beside the same take
    assert turned == 0
