import jax
import numpy as np
import pytest

import loudar_jax as lj
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.codecs.learned import Autoencoder, LearnedCodec
from tests.tiny_priors import snr_db

KEY, PHRASE = jax.random.key(0), sung_phrase(0.5)


@pytest.fixture(scope="module")
def untrained():
    network = Autoencoder(width=8, depth=1, latent=4)
    return LearnedCodec(jax.jit(network.init)(KEY, np.zeros((3, 128)), 0.0)["params"], network)


def test_decoding_with_a_reference_is_what_the_command_does_however_poor_the_codec(untrained):
    decode, z_y = jax.jit(LearnedCodec.decode), jax.jit(untrained.encode)(PHRASE)
    assert snr_db(PHRASE, decode(untrained, z_y, KEY, PHRASE)) > 80
    by_command = jax.jit(untrained.decode_segment)(PHRASE[:, None], z_y, np.ones(z_y.shape), KEY)[:, 0]
    assert snr_db(by_command, decode(untrained, z_y + 1, KEY, PHRASE)) > 80 > 2 * snr_db(PHRASE, by_command)


def test_a_batch_is_refused(untrained):
    with pytest.raises(lj.UsageError, match="vmap"):
        untrained.encode(np.stack([PHRASE] * 4))
