"""A log-mel codec without weights. It decodes by filtering the recording, which keeps its phase and identity."""

import math
from collections.abc import Callable
from functools import cache
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from loudar_jax.backend.operations import einsum
from loudar_jax.codecs.codec import Codec, change_from
from loudar_jax.codecs.stft import istft, stft
from loudar_jax.errors import UsageError

RATE, WINDOW, HOP, BANDS = 48_000, 2048, 768, 128
FLOOR = 2e-7  # 67 dB under the clip's level; a filter built from latents cannot push anything below it
LOG_OFFSET, LOG_SCALE = 10.0, 3.0  # bring the latent to about unit variance
DB_PER_UNIT = LOG_SCALE * 10 / math.log(10)
LOUD_RANGE, AUDIBLE_RANGE = 2.3, 4.6  # under a latent's peak: 30 dB and 60 dB
NOMINAL_LEVEL = 10 ** (-18 / 10)  # mean square of audio decoded without a reference
LEVEL_FRAMES = 25  # 400 ms
MAX_BOOST_DB = 18  # past this, a band that the recording lacks holds only noise to amplify
_LOWEST_NOTE_HERTZ = 75
_MOST_CHANNELS = 64  # an array with more, and with fewer samples than that, is a batch or lies on its side
SHORTFALL = 4  # a band is regenerated only where the filter leaves it this many times too weak
GRIFFIN_LIM_STEPS, GRIFFIN_LIM_MOMENTUM = 48, 0.9

_EDGES = np.geomspace(40 + 700, 20_000 + 700, BANDS + 2) - 700
BIN_HERTZ = np.fft.rfftfreq(WINDOW, 1 / RATE)
_TO_MEAN_SQUARE = 2 / (WINDOW * WINDOW * 3 / 8)  # Parseval under a Hann window
BAND_HERTZ = _EDGES[1:-1]


def triangles(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Linear interpolation as a matrix, (centres, points). Beyond the outer centres, their rows stay at 1."""
    return np.stack([np.interp(points, centres, row) for row in np.eye(len(centres))]).astype(np.float32)


def nearness(count: int, reach: int) -> np.ndarray:
    """A triangular smoothing matrix: `reach` on the diagonal, and one less with each step away from it, down to 0."""
    return np.maximum(reach - np.abs(np.subtract.outer(np.arange(count), np.arange(count))), 0)


@cache
def bands_to_bins() -> np.ndarray:
    """Linear interpolation, (bands, bins). Its transpose is the mel bank, whose outer bands reach 0 Hz and Nyquist."""
    return triangles(BIN_HERTZ, BAND_HERTZ)


def _channels_first(audio: ArrayLike) -> Array:
    audio = jnp.asarray(audio, jnp.float32)
    return audio[None] if audio.ndim == 1 else audio.T


def _refuse_batch(shape: tuple[int, ...]) -> None:
    if len(shape) not in (1, 2) or (len(shape) == 2 and shape[1] > max(shape[0], _MOST_CHANNELS)):
        raise UsageError(f"encode: expected (samples,) or (samples, channels), got {shape}. Use jax.vmap for a batch.")


def _spectra(signals: Array) -> Array:
    return jax.vmap(lambda x: stft(x, WINDOW, HOP))(signals)


def spectra_of(audio: ArrayLike) -> Array:
    """(samples,) or (samples, channels) to (channels, frames, bins)."""
    return _spectra(_channels_first(audio))


def _band_power(spectra: Array) -> Array:
    power = (spectra.real**2 + spectra.imag**2).mean(axis=0)
    return einsum("tf,mf->tm", power, jnp.asarray(bands_to_bins())) * _TO_MEAN_SQUARE


def per_bin(bands: Array) -> Array:
    return einsum("tm,mf->tf", bands, jnp.asarray(bands_to_bins()))[None]


def _overtones(signals: Array, band_power: Array) -> Array:
    """Synthesise spectra of that band power from the rectified signal, which extends a note's harmonics upwards."""
    source = _spectra(jnp.abs(signals))
    available = _band_power(source)
    gains = per_bin(jnp.sqrt(band_power / (available + 1e-12 * available.max() + 1e-30)))
    # Under any note, rectifying gives only the envelope, which would come out as rumble.
    return source * gains * (BIN_HERTZ > _LOWEST_NOTE_HERTZ)[None, None]


class MelCodec(Codec):
    name: ClassVar[str] = "mel"
    channels: ClassVar[int] = BANDS
    hop: ClassVar[int] = HOP
    keeps_phase: ClassVar[bool] = True
    margin: ClassVar[int] = 2

    def samples_for(self, frames: int) -> int:
        return (frames - 1) * HOP

    def encode(self, audio: ArrayLike, min_level: ArrayLike = 0.0) -> Array:
        """(samples,) or (samples, channels) to (frames, 128), relative to the clip's level or else `min_level`."""
        _refuse_batch(jnp.shape(audio))
        power = self.band_power(audio)
        return self.to_latent(power / jnp.maximum(self.level(power), min_level))

    def decode(self, z: Array, key: Array, reference: ArrayLike | None = None) -> Array:
        if reference is None:
            return _griffin_lim(self.to_power(z) * NOMINAL_LEVEL, key)
        return self.filter(reference, change_from(self.encode(reference), z))

    def encode_excerpt(self, mono: Array, level: float) -> Array:
        # `encode` would level each crop by itself, and so make every quiet passage loud.
        return self.to_latent(self.band_power(mono)[self.margin : -self.margin] / level**2)

    def encode_segment(self, audio: Array, min_level: Array) -> Array:
        return self.encode(audio, min_level)

    def decode_segment(self, audio: Array, z_y: Array, change: Array, key: Array) -> Array:
        return self.filter(audio, change)

    def filter(self, audio: ArrayLike, change: Array, refine: Callable[[Array], Array] = lambda x: x) -> Array:
        """Apply a change of the latent as band gains, the same on every channel, and regenerate what they cannot.

        `refine` may rework the spectra first.
        """
        signals = _channels_first(audio)
        spectra = _spectra(signals)
        log_gain = jnp.minimum(change * LOG_SCALE / 2, MAX_BOOST_DB / 20 * np.log(10))
        power = _band_power(spectra)
        floor = FLOOR * self.level(power)
        wanted, reached = (power + floor) * jnp.exp(change * LOG_SCALE), power * jnp.exp(2 * log_gain) + floor
        missing = jax.lax.stop_gradient(jax.nn.relu(wanted - SHORTFALL * reached))  # its root has no slope at 0
        spectra = refine(spectra) * jnp.exp(per_bin(log_gain)) + _overtones(signals, missing)
        filtered = jax.vmap(lambda spectrum: istft(spectrum, HOP, signals.shape[1]))(spectra)
        return filtered.T.reshape(jnp.shape(audio))

    def band_power(self, audio: ArrayLike) -> Array:
        """(frames, 128), averaged over channels. A frame's bands sum to its mean square."""
        return _band_power(spectra_of(audio))

    def level(self, power: Array) -> Array:
        """The mean square of the loudest 400 ms; never zero."""
        span = min(LEVEL_FRAMES, len(power))
        sums = jax.lax.reduce_window(power.sum(axis=1), 0.0, jax.lax.add, (span,), (1,), "VALID")
        return jnp.maximum(sums.max() / span, 1e-30)

    def to_latent(self, relative_power: Array) -> Array:
        return (jnp.log(relative_power + FLOOR) + LOG_OFFSET) / LOG_SCALE

    def to_power(self, z: Array) -> Array:
        return jnp.maximum(jnp.exp(z * LOG_SCALE - LOG_OFFSET) - FLOOR, 0.0)


def _griffin_lim(band_power: Array, key: Array) -> Array:
    """Audio for a latent that has no recording behind it: the fast variant, by Perraudin et al."""
    spread = bands_to_bins() / bands_to_bins().sum(axis=1, keepdims=True)
    magnitude = jnp.sqrt(einsum("tm,mf->tf", band_power, jnp.asarray(spread)) / _TO_MEAN_SQUARE)
    samples = (len(band_power) - 1) * HOP

    def to_audio(spectrum: Array) -> Array:
        return istft(magnitude * spectrum / (jnp.abs(spectrum) + 1e-20), HOP, samples)

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        guess, previous = carry
        consistent = stft(to_audio(guess), WINDOW, HOP)
        return consistent + GRIFFIN_LIM_MOMENTUM * (consistent - previous), consistent

    start = jax.random.normal(key, magnitude.shape, jnp.complex64)
    return to_audio(jax.lax.fori_loop(0, GRIFFIN_LIM_STEPS, refine, (start, jnp.zeros_like(start)))[0])
