"""Turn a few performers into many: other pitches, vocal tracts, microphones and levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from loudar_jax.codecs.sine_frames import overlap_add, short_spectra
from loudar_jax.effects.draws import log_uniform

DEFAULTS = {
    "speed": [0.9, 1.1],  # drawn log-uniformly; it moves pitch, formants and tempo together
    "formant_follow": 1.0,  # formants move by speed to this power; between men and women it is about 0.25
    "formant_spread": 0.0,  # the standard deviation of their own, logarithmic, shift
    "tilt_db": 3.0,  # the standard deviation of a slope across the whole spectrum
    "ripple_db": 2.0,  # the standard deviation of smooth bumps along the spectrum
    "lowpass_share": 0.0,  # of crops that lose their treble, as on a consumer device
    "mellow_share": 0.0,  # of crops that fall off above the lowest notes, as from a neck pickup or a soft pluck
    "treble_under_db": 0.0,  # a crop with more power above 2 kHz than this far under its whole is turned down there
    "noise_share": 0.0,  # of crops that get a faint noise floor, as a dry take has
    "gain_db": [-6.0, 3.0],  # the range of a crop's level, about what the codec expects
}

_FILTERING = ("tilt_db", "ripple_db", "lowpass_share", "noise_share", "mellow_share", "treble_under_db")
_ENVELOPE_HERTZ = 600  # wider than the gap between most harmonics
_EQ_HERTZ = np.geomspace(80, 20_000, 10)
_LOWPASS_HERTZ = (7_000, 20_000)
_MELLOW_HERTZ, _MELLOW_DB = (90, 700), (-26, -5)
_TREBLE_HERTZ = 2000
_NOISE_DB = (-70, -45)  # under the crop's RMS


def colour(
    mono: np.ndarray, rate: int, rng: np.random.Generator, speed: float, augment: Mapping[str, Any]
) -> np.ndarray:
    """Filter a crop as another performer and microphone might, at about the same power."""
    shift = speed ** (augment["formant_follow"] - 1) * np.exp(rng.normal(0, augment["formant_spread"]))
    if abs(shift - 1) > 0.03:
        mono = _shift_formants(mono, rate, shift)
    if not any(augment[name] for name in _FILTERING):
        return mono
    size = scipy.fft.next_fast_len(len(mono) + rate // 20, real=True)  # room for the filter's ringing
    spectrum = scipy.fft.rfft(mono, size)
    hertz = scipy.fft.rfftfreq(size, 1 / rate).astype(np.float32)
    energy = np.vdot(spectrum, spectrum).real

    if augment["treble_under_db"]:
        treble = spectrum[hertz > _TREBLE_HERTZ]
        excess = (np.vdot(treble, treble).real + 1e-30) / (energy + 1e-30) * 10 ** (augment["treble_under_db"] / 10)
        spectrum *= _shelf(hertz, 0.6 * _TREBLE_HERTZ, max(excess, 1) ** -rng.uniform(0.3, 1.3), 4)
    if augment["mellow_share"] and rng.random() < augment["mellow_share"]:
        spectrum *= _shelf(hertz, log_uniform(rng, *_MELLOW_HERTZ), 10 ** (rng.uniform(*_MELLOW_DB) / 10), 3)
    slope = rng.normal(0, augment["tilt_db"]) * np.linspace(-1, 1, len(_EQ_HERTZ))
    knots_db = slope + rng.normal(0, augment["ripple_db"], len(_EQ_HERTZ))
    spectrum *= np.interp(hertz, _EQ_HERTZ, 10 ** (knots_db / 20)).astype(np.float32)
    if rng.random() < augment["noise_share"]:
        shape = (hertz + 50) ** np.float32(-rng.uniform(0, 0.8))
        noise = rng.standard_normal(2 * len(hertz), np.float32).view(np.complex64) * shape
        spectrum += noise * float(np.sqrt(energy / np.vdot(noise, noise).real) * 10 ** (rng.uniform(*_NOISE_DB) / 20))
    if rng.random() < augment["lowpass_share"]:
        ratio = np.minimum(hertz / log_uniform(rng, *_LOWPASS_HERTZ), 4)
        spectrum /= np.sqrt(1 + ratio ** np.float32(rng.uniform(12, 48)))
    spectrum *= float(np.sqrt(energy / (np.vdot(spectrum, spectrum).real + 1e-30)))
    return scipy.fft.irfft(spectrum, size)[: len(mono)]


def _shelf(hertz: np.ndarray, corner: float, power_gain: float, steepness: int) -> np.ndarray:
    return np.sqrt(np.float32(power_gain) + np.float32(1 - power_gain) / (1 + (hertz / corner) ** steepness))


def _shift_formants(mono: np.ndarray, rate: int, shift: float) -> np.ndarray:
    """Stretch the spectral envelope along frequency, and leave the harmonics where they are."""
    hop = 512
    spectra = short_spectra(mono, hop)
    power = np.abs(spectra) ** 2
    width = round(_ENVELOPE_HERTZ * 2 * hop / rate) | 1
    envelope = scipy.ndimage.convolve1d(power, np.hanning(2 * width + 1).astype(np.float32), axis=1) + 1e-20
    source = np.minimum(np.round(np.arange(hop + 1) / shift).astype(int), hop)
    spectra *= np.sqrt(np.clip(envelope[:, source] / envelope, 1e-2, 1e2))
    gain = np.sqrt(power.sum(axis=1, keepdims=True) / ((np.abs(spectra) ** 2).sum(axis=1, keepdims=True) + 1e-20))
    return overlap_add(spectra * gain)[: len(mono)]
