"""A hybrid's supervised network: the judge on the mel latent, then the finisher on the spectrum. And its loss."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.codecs import mel
from loudar_jax.codecs.interpolation import nearness
from loudar_jax.effect_kinds import EFFECT_KINDS
from loudar_jax.models.finisher import Finisher
from loudar_jax.models.unet import UNet
from loudar_jax.numerics import einsum

_codec = mel.MelCodec()
DB = mel.DB_PER_UNIT
HOLE_DB = 10  # a hole of this depth counts twice: a lost note is worse than noise that is left on one
_NEARBY_BANDS = nearness(mel.BANDS, 8).astype(np.float32) / 8


class TwoStage(nn.Module):
    """The sizes are those of the judge's transformer."""

    channels: int = mel.BANDS
    width: int = 128
    depth: int = 4
    heads: int = 2
    precision: str = "float32"
    remat: bool = False
    selective: bool = False  # whether it can be told which kinds of effect to keep

    edge_layers: ClassVar = UNet.edge_layers
    is_spectral: ClassVar = True

    def setup(self) -> None:
        sizes = self.channels, self.width, self.depth, self.heads
        self.judge = UNet(*sizes, self.precision, self.remat, convolutions=(1, 3, 3), harmonic=True)
        self.finisher = Finisher(self.width * 3 // 8, self.precision)

    @nn.nowrap
    def blank_inputs(self) -> tuple[Array, ...]:
        audio, z = jnp.zeros(_codec.samples_for(8)), jnp.zeros((8, mel.BANDS))
        return audio, audio, z, z

    def change(self, z_y: Array, blind: Array, kept: Array | None = None) -> Array:
        kept = jnp.zeros(len(EFFECT_KINDS)) if kept is None else kept
        return self.judge(z_y, 0.0, blind, kept if self.selective else None)

    def write(self, audio: Array, drawn: Array, z_y: Array, change: Array) -> Array:
        """`audio` is the repaired recording, (samples, channels), and `drawn` what the repair of its peaks added."""
        redrawn = mel.spectra_of(drawn)
        return _codec.filter(audio, change, lambda spectra: spectra + self.finisher(spectra, redrawn, z_y, change))

    def __call__(self, audio: Array, drawn: Array, z_y: Array, blind: Array) -> tuple[Array, Array]:
        change = self.change(z_y, blind)
        return change, self.write(audio, drawn, z_y, change)


class Pair(NamedTuple):
    """A training example. The waveforms are mono, at a level where the take's loudest 400 ms have an RMS of one."""

    dry: Any
    wet: Any  # after any repair
    drawn: Any
    blind: Any  # EM's change of the latent, or zeros
    kept: Any = None  # 1 for each kind of effect that `dry` still has


def pair_loss(network: nn.Module, params: Any, pair: Pair, finished: Array | bool = True) -> Array:
    """The mel error of the latent. If `finished`, mostly that of the audio instead, and its distortion.

    Writing the audio nearly doubles the cost, and the finisher is small, so a share of the examples is enough for it.
    """
    dry, wet = _codec.band_power(pair.dry), _codec.band_power(pair.wet)
    z_y = _codec.to_latent(wet)
    change = jnp.asarray(network.apply({"params": params}, z_y, pair.blind, pair.kept, method="change"))
    # A cut may go under the latent's floor, since it is applied as a gain.
    wanted = jnp.maximum(_codec.to_latent(dry), z_y) + jnp.minimum(_deep_latent(dry) - _deep_latent(wet), 0)
    latent_db = _mel_error_db(z_y + change, wanted)

    def of_audio(finisher: Any, change: Array, latent_db: Array) -> Array:
        variables = {"params": {"finisher": finisher}}
        audio = jnp.asarray(network.apply(variables, pair.wet, pair.drawn, z_y, change, method="write"))
        audio_db = _mel_error_db(_deep_latent(_codec.band_power(audio)), _deep_latent(dry))
        before, after = _likeness(pair.wet, pair.dry), _likeness(audio, pair.dry)
        # Filters and rooms turn the phase for good. There the waveform's error would only ask for silence.
        gained_db = jnp.clip(2 * before - 0.4, 0, 1) * 10 * jnp.log10((1.003 - before) / (1.003 - after))
        return _evened(0.8 * audio_db + 0.2 * latent_db) - 0.06 * gained_db

    return _either(finished, of_audio, lambda *inputs: _evened(inputs[-1]), params["finisher"], change, latent_db)


def _either(first: Array | bool, one: Callable[..., Array], other: Callable[..., Array], *inputs: Any) -> Array:
    """A `cond` between scalar functions, whose gradient is taken inside it.

    Taken from outside, the cheap branch would fill every intermediate value of the dear one with zeros.
    """
    fixed = jax.lax.stop_gradient(inputs)
    branches = (jax.value_and_grad(branch, range(len(inputs))) for branch in (one, other))
    value, slopes = jax.lax.cond(first, *branches, *fixed)
    return value + sum(jax.tree.leaves(jax.tree.map(lambda s, x, x0: jnp.sum(s * (x - x0)), slopes, inputs, fixed)))


def _evened(error_db: Array) -> Array:
    """The root makes a mildly processed example count nearly as much as a wrecked one."""
    return jnp.sqrt(error_db + 0.5)


def _deep_latent(power: Array) -> Array:
    return (jnp.log(power + mel.FLOOR / 30) + mel.LOG_OFFSET) / mel.LOG_SCALE


def _likeness(a: Array, b: Array) -> Array:
    """The share of either's energy that the other explains."""
    return jnp.sum(a * b) ** 2 / (jnp.sum(a * a) * jnp.sum(b * b) + 1e-12)


def _mel_error_db(estimate: Array, z0: Array) -> Array:
    """Absolute error, so that a doubtful bin is left alone, with little weight on the overall gain or on faint bins.

    A take's own tone can only be guessed. Under a wrong guess every error in a band has one sign, and teaches nothing
    of tails or noise. So part of the error is measured after an equaliser has been matched too.
    """
    peak = jnp.maximum(z0.max(), 1.5)  # a pause is judged against the take, whose peak is near 3
    loud, body, floor = z0 > peak - mel.LOUD_RANGE, z0 > peak - 40 / DB, peak - mel.AUDIBLE_RANGE
    gain = jnp.sum((estimate - z0) * loud) / (loud.sum() + 30)
    # The bins that stand out in their band tell its tone. The others hold tails and noise.
    telling = (z0 > floor) & (z0 > z0.max(axis=0, keepdims=True) - 20 / DB)
    sums = jnp.stack([jnp.sum((estimate - z0 - gain) * telling, axis=0), telling.sum(axis=0)])
    excess, count = einsum("km,mn->kn", sums, jnp.asarray(_NEARBY_BANDS))

    def error_after(offset: Array, hole_db: float) -> Array:
        # What lies at the latent's own floor does not move with the gain.
        moving = jnp.clip(2 * (jnp.maximum(z0, jax.lax.stop_gradient(estimate)) - floor) + 1, 0, 1)
        levelled = estimate - offset * moving
        error = jnp.abs(jax.nn.leaky_relu(levelled - floor, 0.1) - jax.nn.leaky_relu(z0 - floor, 0.1))
        audible = jnp.sum(z0 > floor) + 0.05 * z0.size
        in_body = error * body * (1 + jnp.where(levelled < z0, error * DB / hole_db, 0))
        return 0.62 * error.sum() / audible + 0.38 * in_body.sum() / (body.sum() + 100)

    # A dull tone is no hole.
    levelled, equalised = error_after(gain, np.inf), error_after(gain + excess[None] / (count[None] + 30), HOLE_DB)
    return DB * (0.55 * levelled + 0.45 * equalised + 0.05 * jnp.abs(gain))
