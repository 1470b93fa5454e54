"""M2L's front end: an uncentred STFT with compressed magnitudes, and its inverse."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from loudar_jax.codecs.stft import hann, overlap_add, spectra

OVERLAP = 4  # A window spans this many hops.
EXPONENT = 0.65
GAIN = 0.34

Spectrum = Float[Array, "time frequency 2"]


def analyse(mono: Float[Array, " samples"], hop: int) -> Spectrum:
    """The real and imaginary parts of every whole window, without the Nyquist bin."""
    bins = spectra(mono, OVERLAP * hop, hop)[:, :-1]
    return GAIN * _raise_magnitude(jnp.stack([bins.real, bins.imag], axis=-1), EXPONENT)


def synthesise(spectrum: Spectrum) -> Float[Array, " samples"]:
    """Weighted overlap-add. The first and last three hops lack neighbours, and so fade."""
    hop = spectrum.shape[1] // 2
    parts = _raise_magnitude(spectrum / GAIN, 1 / EXPONENT)
    frames, window = jnp.fft.irfft(parts[..., 0] + 1j * parts[..., 1], n=OVERLAP * hop), hann(OVERLAP * hop)
    return overlap_add(frames * (window / np.tile(np.sum(window.reshape(OVERLAP, hop) ** 2, axis=0), OVERLAP)), hop)


def _raise_magnitude(parts: Spectrum, exponent: float) -> Spectrum:
    # Scaling keeps the phase without taking an angle; the floor keeps the gradient finite in digital silence.
    power = jnp.maximum(jnp.sum(parts**2, axis=-1, keepdims=True), 1e-24)
    return parts * power ** ((exponent - 1) / 2)
