from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from loudar_jax.backend.operations import WINOGRAD_MIN_BINS, WINOGRAD_MIN_CHANNELS
from loudar_jax.codecs.m2l.codec import M2LCodec, analyse, parameter_shapes, synthesise
from loudar_jax.codecs.m2l.layers import convolve, convolve_upsampled
from loudar_jax.codecs.m2l.sizes import Sizes
from loudar_jax.errors import UsageError
from tests.tiny_m2l import TINY, tiny_m2l

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def strict_ranks():
    with jax.numpy_rank_promotion("raise"):
        yield


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def sliding_sum(x, kernel, stride=(1, 1)):
    padded = np.pad(x.astype(np.float64), [*((size // 2, size // 2) for size in kernel.shape[:2]), (0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, kernel.shape[:2], (0, 1))[:: stride[0], :: stride[1]]
    return np.tensordot(windows, kernel.transpose(2, 0, 1, 3), 3)


def test_the_default_sizes_are_the_released_ones():
    shapes = parameter_shapes(Sizes())
    counts = {name: sum(leaf.size for leaf in jax.tree.leaves(part)) for name, part in shapes.items()}
    never_used = 4 * (256 * 512 + 512)
    assert (counts["encoder"], sum(counts.values()) + never_used) == (16_261_568, 58_185_026)
    codec = M2LCodec(shapes)
    assert (codec.hop, codec.channels, codec.samples_for(128)) == (4096, 64, 525_824)


@pytest.mark.parametrize(
    ("name", "extra", "frames"),
    [("m2l", 2047, 3), ("m2l", 2048, 4), ("m2l", -18_000, 1), ("music2latent", 4095, 3), ("music2latent", -18_000, 1)],
)
def test_length_rules(name, extra, frames):
    codec = tiny_m2l(name)
    assert jax.eval_shape(codec.encode, noise(codec.samples_for(3) + extra)).shape == (frames, 64)


def test_decoding_takes_its_length_from_the_reference_and_its_noise_from_the_key():
    codec, z = tiny_m2l(), noise(3, 64)
    audio = np.asarray(codec.decode(z, KEY))
    assert audio.shape == (codec.samples_for(3),)
    np.testing.assert_array_equal(codec.decode(z, KEY, noise(1000)), audio[:1000])
    np.testing.assert_array_equal(codec.decode(z, KEY, noise(len(audio) + 9)), np.pad(audio, (0, 9)))
    assert not np.allclose(codec.decode(z, jax.random.key(1)), audio, atol=1e-4)


def test_a_batch_is_refused_with_the_remedy():
    with pytest.raises(UsageError, match="vmap"):
        tiny_m2l().encode(noise(20_000, 2))
    with pytest.raises(UsageError, match="vmap"):
        tiny_m2l().decode(noise(64, 3), KEY)


def test_the_front_end_inverts_away_from_the_ends():
    mono = np.convolve(noise(2000), [1, 2, 1])[:2000].astype(np.float32)  # without the Nyquist bin, which is dropped
    again = jax.jit(lambda mono: synthesise(analyse(mono, 64)))(mono)
    assert len(again) == 1984
    np.testing.assert_allclose(np.asarray(again)[192:-192], mono[192 : 1984 - 192], atol=1e-3)


@pytest.mark.parametrize(("window", "factors"), [((3, 3), (2, 2)), ((1, 5), (1, 4))])
def test_resampling_convolutions(window, factors):
    x, kernel = noise(5, 8, 3), noise(*window, 3, 2, seed=1)
    finer = jax.jit(convolve_upsampled, static_argnums=(2, 3))(x, kernel, factors, "float32")
    np.testing.assert_allclose(finer, sliding_sum(x.repeat(factors[0], 0).repeat(factors[1], 1), kernel), atol=1e-5)
    coarser = jax.jit(convolve, static_argnums=(2, 3))(x, kernel, factors, "float32")
    np.testing.assert_allclose(coarser, sliding_sum(x, kernel, factors), atol=1e-5)


@pytest.mark.parametrize("time", [1, 12])
def test_the_fast_convolution_of_wide_maps(time):
    x, kernel = noise(2, time, WINOGRAD_MIN_BINS, WINOGRAD_MIN_CHANNELS), noise(3, 3, *[WINOGRAD_MIN_CHANNELS] * 2) / 34
    found = jax.jit(jax.vmap(lambda x, kernel: convolve(x, kernel, (1, 1), "float32"), (0, None)))(x, kernel)
    np.testing.assert_allclose(found, [sliding_sum(one, kernel) for one in x], atol=5e-5)


def test_the_gradient_of_the_fast_convolution():
    x, kernel = noise(7, WINOGRAD_MIN_BINS, WINOGRAD_MIN_CHANNELS), noise(3, 3, *[WINOGRAD_MIN_CHANNELS] * 2) / 34
    gradient = jax.jit(jax.grad(lambda y, x, kernel: jnp.vdot(convolve(y, kernel, (1, 1), "float32"), x)))(x, x, kernel)
    np.testing.assert_allclose(gradient, sliding_sum(x, kernel[::-1, ::-1].swapaxes(2, 3)), atol=5e-5)


@pytest.mark.slow
def test_vmap_and_grad_through_both_directions():
    codec = tiny_m2l(sizes=replace(TINY, stft_hop=8, pyramid_attention=(0, 1)))
    clips = 0.1 * noise(2, codec.samples_for(3))
    clips[1, :40] = 0  # Digital silence is where the compressed magnitude has no derivative.

    def loss(mono, codec):
        return jnp.sum(codec.decode(codec.encode(mono), KEY) ** 2)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss), (0, None)))(clips, codec)
    assert np.isfinite(gradients).all()
    np.testing.assert_allclose(values, [loss(clip, codec) for clip in clips], rtol=1e-4)
    slope = np.linalg.norm(gradients[0])
    step = 1e-3 * gradients[0] / slope
    assert (loss(clips[0] + step, codec) - loss(clips[0] - step, codec)) / 2e-3 == pytest.approx(slope, rel=0.05)
