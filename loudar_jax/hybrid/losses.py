"""The supervised networks' losses. Each takes a root, so that mild and heavy damage count about alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.codecs import mel
from loudar_jax.hybrid.networks.two_stage import BIN_FILTER
from loudar_jax.models.estimators import Regression

COMPRESSION = 0.3  # the power to which magnitudes are raised, as in DeepFilterNet (Schröter et al., 2022)
TOO_MUCH = 1.0  # the extra weight of a change that went too far: a lost or invented sound is worse than a fault left in
SDR_WEIGHT = 0.06  # for each dB of SI-SDR gained
SDR_CEILING = 1.003  # caps SI-SDR at 25 dB
PHASE_KEPT = 0.2, 0.7  # the input's squared correlation with the dry take, between which SI-SDR comes to count
GAIN_WEIGHT = 0.05  # small, since the level of a dry take cannot be known
ROOT_OFFSET_DB = 0.5  # bounds the root's slope on examples that are nearly right
LEAST_PEAK = 5e-3  # of a band's power. A take's is near 0.3, and a pause is scored against this.

# Of the one-stage U-Net's loss.
QUIET = -1.8  # the floor of a mel latent
UNET_FAINT_WEIGHT = 0.2
UNET_SIDE_WEIGHT = 0.1  # of the gain's error, and of the loudest bins', which hold the waveform
UNET_ROOT_OFFSET = 0.1

_DB = 10 / np.log(10)  # in a power ratio of e
_codec = mel.MelCodec()


class Pair(NamedTuple):
    """A training example. The waveforms are mono, at a level where the take's loudest 400 ms have an RMS of one."""

    dry: Any
    wet: Any  # after any repair
    peak_fill: Any
    blind: Any  # EM's change of the latent, or zeros
    kept: Any = None  # 1 for each kind of effect that `dry` still has


def pair_loss(network: nn.Module, params: Any, pair: Pair, writes_audio: Array | bool = True) -> Array:
    """The error of the band gains; with `writes_audio`, also that of the audio's bands and of its waveform.

    Writing the audio nearly doubles the cost, and the bin filter is small, so a share of the examples is enough for it.
    """
    dry, wet = _codec.band_power(pair.dry), _codec.band_power(pair.wet)
    z_y = _codec.to_latent(wet)
    change = jnp.asarray(network.apply({"params": params}, z_y, pair.blind, pair.kept, method="change"))
    # A cut is a gain, and goes under the latent's floor. A boost is regenerated from that floor, if it must be.
    gain = jnp.exp(mel.LOG_SCALE * change)
    planned_db = _band_error_db(wet * gain + mel.FLOOR * jax.nn.relu(gain - 1), dry, wet)

    def of_audio(bin_filter: Any, change: Array, planned_db: Array) -> Array:
        variables = {"params": {BIN_FILTER: bin_filter}}
        audio = jnp.asarray(network.apply(variables, pair.wet, pair.peak_fill, z_y, change, method="write"))
        written_db = _band_error_db(_codec.band_power(audio), dry, wet)
        # The plan still counts, as regenerated bands pass no gradient.
        return jnp.sqrt((planned_db + written_db) / 2 + ROOT_OFFSET_DB) - SDR_WEIGHT * _gained_db(audio, pair)

    def of_plan(bin_filter: Any, change: Array, planned_db: Array) -> Array:
        return jnp.sqrt(planned_db + ROOT_OFFSET_DB)

    return _either(writes_audio, of_audio, of_plan, params[BIN_FILTER], change, planned_db)


def _either(first: Array | bool, one: Callable[..., Array], other: Callable[..., Array], *inputs: Any) -> Array:
    """A `cond` between scalar functions, whose gradient is taken inside it.

    Taken from outside, the cheap branch would fill every intermediate value of the dear one with zeros.
    """
    fixed = jax.lax.stop_gradient(inputs)
    branches = (jax.value_and_grad(branch, range(len(inputs))) for branch in (one, other))
    value, slopes = jax.lax.cond(first, *branches, *fixed)
    return value + sum(jax.tree.leaves(jax.tree.map(lambda s, x, x0: jnp.sum(s * (x - x0)), slopes, inputs, fixed)))


def _band_error_db(estimate: Array, dry: Array, wet: Array) -> Array:
    """Between band powers, whatever their levels: the mean of the mel distance and a compressed spectral distance.

    The first counts all that is audible alike, such as tails and hiss. The second mostly counts the performance.
    """
    peak = jnp.maximum(dry.max(), LEAST_PEAK)
    floor = peak * np.exp(-mel.LOG_SCALE * mel.AUDIBLE_RANGE)
    loud = dry > peak * np.exp(-mel.LOG_SCALE * mel.LOUD_RANGE)
    log_gain = jnp.sum(jnp.log((estimate + floor) / (dry + floor)) * loud) / (loud.sum() + mel.BANDS)
    actual, wanted = estimate * jnp.exp(-log_gain) + floor, dry + floor

    audible = jnp.sum(jnp.maximum(dry, wet) > floor) + mel.BANDS
    mel_db = _DB * jnp.abs(jnp.log(actual / wanted)).sum() / audible
    compressed = wanted ** (COMPRESSION / 2)
    weight = 1 + TOO_MUCH * (jnp.sign(actual - wanted) * jnp.sign(estimate - wet) > 0)
    squares = weight * (actual ** (COMPRESSION / 2) - compressed) ** 2
    return (mel_db + _relative_db(squares, compressed**2)) / 2 + GAIN_WEIGHT * _DB * jnp.abs(log_gain)


def _gained_db(audio: Array, pair: Pair) -> Array:
    """The fall in the share of the waveform that is not the dry take. Where that is small, it is the gain in SI-SDR."""
    energy = jnp.sum(pair.dry**2)
    before, after = (jnp.sum(x * pair.dry) ** 2 / (jnp.sum(x**2) * energy + 1e-12) for x in (pair.wet, audio))
    # Filters and rooms turn the phase for good. There the waveform's error would only ask for silence.
    phase_kept = jnp.interp(before, jnp.array(PHASE_KEPT), jnp.array([0.0, 1.0]))
    return phase_kept * _DB * jnp.log((SDR_CEILING - before) / (SDR_CEILING - after))


def _relative_db(squared_error: Array, squared_size: Array) -> Array:
    """An RMS error of compressed magnitudes, scaled so that a small error of level reads as its decibels."""
    return 2 * _DB / COMPRESSION * jnp.sqrt(squared_error.sum() / (squared_size.sum() + 1e-9) + 1e-6)


def _error_above(floor: Array, estimate: Array, z0: Array, faint_weight: float) -> Array:
    """The absolute error, with bins under `floor` weighted down. An L1 loss leaves a doubtful bin unchanged."""
    return jnp.abs(jax.nn.leaky_relu(estimate - floor, faint_weight) - jax.nn.leaky_relu(z0 - floor, faint_weight))


def unet_loss(network: nn.Module, params: Any, key: Array, z0: Array, z_y: Array, t: Array | None = None) -> Array:
    """The loss of the one-stage U-Net, which learns from latents."""
    estimate, loud = Regression(network)(params, z_y), z0 > z0.max() - mel.LOUD_RANGE
    gain = jnp.sum((estimate - z0) * loud) / loud.sum()
    levelled = estimate - gain * jnp.clip(z0 - QUIET, 0, 1)  # the latent's floor does not move with the gain
    error = _error_above(z0.max() - mel.AUDIBLE_RANGE, levelled, z0, UNET_FAINT_WEIGHT)
    peaks = jnp.sum(jax.nn.softmax(mel.LOG_SCALE / 2 * z0, axis=None) * error)
    return jnp.sqrt(error.mean() + UNET_SIDE_WEIGHT * (peaks + jnp.abs(gain)) + UNET_ROOT_OFFSET)
