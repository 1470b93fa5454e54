"""The supervised networks' losses. Each takes a root, so that mild and heavy damage count about alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum
from loudar_jax.codecs import mel
from loudar_jax.codecs.mel import nearness
from loudar_jax.hybrid.networks.two_stage import BIN_FILTER
from loudar_jax.models.estimators import Regression

DB = mel.DB_PER_UNIT

# Levels, in latent units unless they are named otherwise.
QUIET = -1.8  # the floor of a mel latent
LEAST_PEAK = 1.5  # a take peaks near 3, and a pause is scored against that
BODY_DB = 40  # under the peak: the bins that hold the performance, and not its tails
TONE_DB = 20  # under a band's own peak: the bins that show its tone
HOLE_DB = 10  # a dip of this depth counts twice, as a lost note is worse than noise left on one
FLOOR_RAMP = 0.5  # under the audible floor, a bin stops following the gain over this range
DEEP_FLOOR = mel.FLOOR / 30  # 15 dB under the latent's own, since a cut is applied as a gain

# Shares of the two-stage loss.
AUDIO_SHARE = 0.8  # of the written audio's mel error, beside the latent's
BODY_SHARE = 0.38  # of the error in the body, beside that in all audible bins
EQUALISED_SHARE = 0.45  # of the error after matching an equaliser, beside that after matching only the gain
GAIN_WEIGHT = 0.05  # small, since the level of a dry take cannot be known
FAINT_WEIGHT = 0.1  # of bins under the audible floor
SDR_WEIGHT = 0.06  # for each dB of SI-SDR gained
PHASE_KEPT = 0.2, 0.7  # the input's squared correlation with the dry take, between which SI-SDR comes to count
ROOT_OFFSET_DB = 0.5  # bounds the root's slope on examples that are nearly right
SDR_CEILING = 1.003  # caps SI-SDR at 25 dB

# Added to counts of bins, so that a mean over very few stays small.
FEW_LOUD_BINS, FEW_BODY_BINS, FEW_AUDIBLE_SHARE = 30, 100, 0.05

# Of the one-stage U-Net's loss.
UNET_FAINT_WEIGHT = 0.2
UNET_SIDE_WEIGHT = 0.1  # of the gain's error, and of the loudest bins', which hold the waveform
UNET_ROOT_OFFSET = 0.1

_EQ_BANDS = 8  # on each side, over which the matched equaliser is smoothed
_codec = mel.MelCodec()


class Pair(NamedTuple):
    """A training example. The waveforms are mono, at a level where the take's loudest 400 ms have an RMS of one."""

    dry: Any
    wet: Any  # after any repair
    peak_fill: Any
    blind: Any  # EM's change of the latent, or zeros
    kept: Any = None  # 1 for each kind of effect that `dry` still has


def pair_loss(network: nn.Module, params: Any, pair: Pair, writes_audio: Array | bool = True) -> Array:
    """The mel error of the latent; with `writes_audio`, mostly that of the audio, less its gain in SI-SDR.

    Writing the audio nearly doubles the cost, and the bin filter is small, so a share of the examples is enough for it.
    """
    dry, wet = _codec.band_power(pair.dry), _codec.band_power(pair.wet)
    z_y = _codec.to_latent(wet)
    change = jnp.asarray(network.apply({"params": params}, z_y, pair.blind, pair.kept, method="change"))
    wanted = jnp.maximum(_codec.to_latent(dry), z_y) + jnp.minimum(_deep_latent(dry) - _deep_latent(wet), 0)
    latent_db = _mel_error_db(z_y + change, wanted)

    def of_audio(bin_filter: Any, change: Array, latent_db: Array) -> Array:
        variables = {"params": {BIN_FILTER: bin_filter}}
        audio = jnp.asarray(network.apply(variables, pair.wet, pair.peak_fill, z_y, change, method="write"))
        audio_db = _mel_error_db(_deep_latent(_codec.band_power(audio)), _deep_latent(dry))
        before, after = _squared_correlation(pair.wet, pair.dry), _squared_correlation(audio, pair.dry)
        # Filters and rooms turn the phase for good. There the waveform's error would only ask for silence.
        phase_kept = jnp.interp(before, jnp.array(PHASE_KEPT), jnp.array([0.0, 1.0]))
        gained_db = phase_kept * 10 * jnp.log10((SDR_CEILING - before) / (SDR_CEILING - after))
        return _root(_blend(latent_db, audio_db, AUDIO_SHARE)) - SDR_WEIGHT * gained_db

    return _either(writes_audio, of_audio, lambda *inputs: _root(inputs[-1]), params[BIN_FILTER], change, latent_db)


def _either(first: Array | bool, one: Callable[..., Array], other: Callable[..., Array], *inputs: Any) -> Array:
    """A `cond` between scalar functions, whose gradient is taken inside it.

    Taken from outside, the cheap branch would fill every intermediate value of the dear one with zeros.
    """
    fixed = jax.lax.stop_gradient(inputs)
    branches = (jax.value_and_grad(branch, range(len(inputs))) for branch in (one, other))
    value, slopes = jax.lax.cond(first, *branches, *fixed)
    return value + sum(jax.tree.leaves(jax.tree.map(lambda s, x, x0: jnp.sum(s * (x - x0)), slopes, inputs, fixed)))


def _root(error_db: Array) -> Array:
    return jnp.sqrt(error_db + ROOT_OFFSET_DB)


def _blend(a: Array, b: Array, share_of_b: float) -> Array:
    return (1 - share_of_b) * a + share_of_b * b


def _deep_latent(power: Array) -> Array:
    return (jnp.log(power + DEEP_FLOOR) + mel.LOG_OFFSET) / mel.LOG_SCALE


def _squared_correlation(a: Array, b: Array) -> Array:
    return jnp.sum(a * b) ** 2 / (jnp.sum(a * a) * jnp.sum(b * b) + 1e-12)


def _error_above(floor: Array, estimate: Array, z0: Array, faint_weight: float) -> Array:
    """The absolute error, with bins under `floor` weighted down. An L1 loss leaves a doubtful bin unchanged."""
    return jnp.abs(jax.nn.leaky_relu(estimate - floor, faint_weight) - jax.nn.leaky_relu(z0 - floor, faint_weight))


def _mel_error_db(estimate: Array, z0: Array) -> Array:
    """The mel distance in dB, partly after matching the gain and partly after matching an equaliser.

    A take's own tone can only be guessed. Under a wrong guess every error in a band has one sign, and teaches nothing
    of tails or noise.
    """
    peak = jnp.maximum(z0.max(), LEAST_PEAK)
    loud, body, floor = z0 > peak - mel.LOUD_RANGE, z0 > peak - BODY_DB / DB, peak - mel.AUDIBLE_RANGE
    gain = jnp.sum((estimate - z0) * loud) / (loud.sum() + FEW_LOUD_BINS)
    tonal = (z0 > floor) & (z0 > z0.max(axis=0, keepdims=True) - TONE_DB / DB)
    sums = jnp.stack([jnp.sum((estimate - z0 - gain) * tonal, axis=0), tonal.sum(axis=0)])
    excess, count = einsum("km,mn->kn", sums, jnp.asarray(nearness(mel.BANDS, _EQ_BANDS) / _EQ_BANDS, jnp.float32))

    def error_after(offset: Array, hole_db: float) -> Array:
        follows = jnp.clip((jnp.maximum(z0, jax.lax.stop_gradient(estimate)) - floor) / FLOOR_RAMP + 1, 0, 1)
        levelled = estimate - offset * follows
        error = _error_above(floor, levelled, z0, FAINT_WEIGHT)
        audible = jnp.sum(z0 > floor) + FEW_AUDIBLE_SHARE * z0.size
        in_body = error * body * (1 + jnp.where(levelled < z0, error * DB / hole_db, 0))
        return _blend(error.sum() / audible, in_body.sum() / (body.sum() + FEW_BODY_BINS), BODY_SHARE)

    # Ignore smooth spectral tilt; penalise only narrow dips.
    equalised = error_after(gain + excess[None] / (count[None] + FEW_LOUD_BINS), HOLE_DB)
    return DB * (_blend(error_after(gain, np.inf), equalised, EQUALISED_SHARE) + GAIN_WEIGHT * jnp.abs(gain))


def unet_loss(network: nn.Module, params: Any, key: Array, z0: Array, z_y: Array, t: Array | None = None) -> Array:
    """The loss of the one-stage U-Net, which learns from latents."""
    estimate, loud = Regression(network)(params, z_y), z0 > z0.max() - mel.LOUD_RANGE
    gain = jnp.sum((estimate - z0) * loud) / loud.sum()
    levelled = estimate - gain * jnp.clip(z0 - QUIET, 0, 1)  # the latent's floor does not move with the gain
    error = _error_above(z0.max() - mel.AUDIBLE_RANGE, levelled, z0, UNET_FAINT_WEIGHT)
    peaks = jnp.sum(jax.nn.softmax(mel.LOG_SCALE / 2 * z0, axis=None) * error)
    return jnp.sqrt(error.mean() + UNET_SIDE_WEIGHT * (peaks + jnp.abs(gain)) + UNET_ROOT_OFFSET)
