import jax.numpy as jnp
import pytest
from flax import struct

import loudar_jax as lj
from loudar_jax.hybrid.restorers.paper import Blind
from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.recording import survey
from loudar_jax.restoration.streaming import restore_recordings
from loudar_jax.sampling.loop import Fit
from tests.tiny_priors import voice


@struct.dataclass
class _Counter(Blind):
    def estimate(self, key, z_y, operator_params, valid):
        return Fit(
            z_y, {**operator_params, "reverb": operator_params["reverb"] + (z_y.max() > 2)}, jnp.zeros_like(z_y), None
        )


class Counting(Prior):
    """Each fit to a loud segment adds one to the reverb that it started from."""

    restorer = property(lambda self: _Counter(self.denoise, self.scheme))


def recording(audio):
    return survey("take", 48_000, len(audio), lambda: [audio[:, None]])


@pytest.mark.parametrize("batch_size", [1, 4])
def test_long_takes_start_from_their_excerpts_and_short_ones_do_not(mel_prior, batch_size):
    options = Options(Counting(mel_prior.typed, mel_prior.weights, mel_prior.codec), batch_size=batch_size)
    takes, counts = [recording(voice(seconds)) for seconds in (0.6, 2.0, 2.5, 0.3)], []
    for restoration in restore_recordings(takes, options, lambda *_: None):
        list(restoration.blocks)
        counts.append({float(fit.operator_params["reverb"]) for fit in restoration.record.fits})
    assert counts == [{1}, {2}, {2}, {1}]


def test_a_users_operator_is_warm_started_too_from_its_own_init(mel_prior):
    mine = lj.Operator(lambda key, z_y: {"reverb": jnp.float32(z_y.shape[1])}, lambda params, z: z)
    prior = Counting(mel_prior.typed, mel_prior.weights, mel_prior.codec).with_sampler(operator=mine)
    restoration = next(restore_recordings([recording(voice(2.0))], Options(prior), lambda *_: None))
    list(restoration.blocks)
    assert {float(fit.operator_params["reverb"]) for fit in restoration.record.fits} == {128 + 2}


def test_excerpts_avoid_rests(mel_prior):
    audio = voice(6.0)
    audio[: 5 * 48_000] *= 1e-3
    options = Options(Counting(mel_prior.typed, mel_prior.weights, mel_prior.codec))
    restoration = next(restore_recordings([recording(audio)], options, lambda *_: None))
    list(restoration.blocks)
    counts = [float(fit.operator_params["reverb"]) for fit in restoration.record.fits]
    assert (counts[0], counts[-1]) == (1, 2)  # With the two rests among the excerpts, their median would be 0.
