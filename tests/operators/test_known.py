import jax
import jax.numpy as jnp
import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.codecs.mel import MelCodec
from tests.tiny_m2l import tiny_m2l

DRY, CODEC = sung_phrase(1.0), MelCodec()


def clip(audio):
    return jnp.clip(audio, -0.1, 0.1) / 10  # at the recording's level, nothing would clip


def test_it_takes_the_dry_latent_to_the_recordings_and_a_wrong_effect_does_not():
    @jax.jit
    def errors(dry):
        z0, z_y = CODEC.encode(dry), CODEC.encode(clip(dry))
        right, wrong = (lj.known(effect, CODEC, clip(dry)).apply((), z0) for effect in (clip, lambda x: x / 2))
        return [jnp.abs(z - z_y).mean() for z in (right, wrong, z0)]

    right, wrong, nothing = map(float, errors(DRY))
    assert wrong == pytest.approx(nothing, rel=1e-3)
    assert right < 0.7 * nothing  # not 0, as decoding cannot rebuild the peaks


@pytest.mark.parametrize(
    ("effect", "recording", "cause"), [(clip, np.stack([DRY, DRY], axis=1), "one channel"), (jnp.diff, DRY, "length")]
)
def test_wrong_shapes_are_named(effect, recording, cause):
    with pytest.raises(lj.UsageError, match=cause):
        lj.known(effect, CODEC, recording)


@pytest.mark.slow
def test_its_gradient_passes_through_m2l():
    codec = tiny_m2l()
    recording = clip(DRY[: codec.samples_for(3)])
    z_y, operator = codec.encode(recording), lj.known(clip, codec, recording)
    gradient = jax.jit(jax.grad(lambda z: jnp.sum((operator.apply((), z) - z) ** 2)))(z_y)
    assert np.isfinite(gradient).all() and gradient.any()
