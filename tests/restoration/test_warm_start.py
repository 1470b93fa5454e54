import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct

from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.pipeline import restore_recordings
from loudar_jax.restoration.refining.batching import choose_excerpts
from loudar_jax.restoration.take.recording import survey
from loudar_jax.restoration.take.segments import plan_segments
from loudar_jax.restorers import Blind, Keywords
from loudar_jax.sampling.loop import Fit
from tests.tiny_priors import voice


@struct.dataclass
class _Counter(Blind):
    def estimate(self, key, z_y, operator_params, valid):
        return Fit(z_y, {**operator_params, "reverb": operator_params["reverb"] + 1}, jnp.zeros_like(z_y), None)


class Counting(Prior):
    """Each fit adds one to the reverb that it started from."""

    restorer = property(lambda self: _Counter(self.denoise, Keywords(self.sampler)))


def recording(audio):
    return survey("take", 48_000, len(audio), lambda: [audio[:, None]])


@pytest.mark.parametrize("batch_size", [1, 4])
def test_long_takes_start_from_their_excerpts_and_short_ones_do_not(mel_prior, batch_size):
    options = Options(Counting(mel_prior.spec, mel_prior.weights, mel_prior.codec), batch_size=batch_size)
    takes, counts = [recording(voice(seconds)) for seconds in (0.6, 2.0, 2.5, 0.3)], []
    for restoration in restore_recordings(takes, options, lambda *_: None):
        list(restoration.blocks)
        counts.append({float(fit.operator_params["reverb"]) for fit in restoration.fits})
    assert counts == [{1}, {2}, {2}, {1}]


def test_excerpts_avoid_rests(mel_prior):
    def excerpts(audio):
        segments = plan_segments(len(audio), Options(mel_prior).layout(48_000))
        return [segment for segment, _ in choose_excerpts(recording(audio), segments)]

    audio = voice(6.0)
    audio[: 5 * 48_000] *= 1e-3
    (excerpt,) = excerpts(audio)
    assert excerpt.start >= 5 * 48_000
    assert excerpts(np.zeros_like(audio)) == []
