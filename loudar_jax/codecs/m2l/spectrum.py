"""M2L's front end: an uncentred STFT with compressed magnitudes, and its inverse."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

OVERLAP = 4  # A window spans this many hops.
EXPONENT = 0.65
GAIN = 0.34

Spectrum = Float[Array, "time frequency 2"]


def analyse(mono: Float[Array, " samples"], hop: int) -> Spectrum:
    """The real and imaginary parts of every whole window, without the Nyquist bin."""
    hops = mono[: len(mono) // hop * hop].reshape(-1, hop)
    count = len(hops) - OVERLAP + 1
    windows = jnp.concatenate([hops[i : i + count] for i in range(OVERLAP)], axis=1)
    bins = jnp.fft.rfft(windows * _hann(hop)[None])[:, :-1]
    return GAIN * _raise_magnitude(jnp.stack([bins.real, bins.imag], axis=-1), EXPONENT)


def synthesise(spectrum: Spectrum) -> Float[Array, " samples"]:
    """Weighted overlap-add. The first and last three hops lack neighbours, and so fade."""
    hop = spectrum.shape[1] // 2
    parts = _raise_magnitude(spectrum / GAIN, 1 / EXPONENT)
    windows = jnp.fft.irfft(parts[..., 0] + 1j * parts[..., 1], n=OVERLAP * hop).reshape(-1, OVERLAP, hop)
    hann = _hann(hop).reshape(OVERLAP, hop)
    windows = windows * (hann / np.sum(hann**2, axis=0))[None]
    shifted = [jnp.pad(windows[:, i], ((i, OVERLAP - 1 - i), (0, 0))) for i in range(OVERLAP)]
    return sum(shifted[1:], shifted[0]).reshape(-1)


def _hann(hop: int) -> np.ndarray:
    return np.hanning(OVERLAP * hop + 1)[:-1].astype(np.float32)


def _raise_magnitude(parts: Spectrum, exponent: float) -> Spectrum:
    # Scaling keeps the phase without taking an angle; the floor keeps the gradient finite in digital silence.
    power = jnp.maximum(jnp.sum(parts**2, axis=-1, keepdims=True), 1e-24)
    return parts * power ** ((exponent - 1) / 2)
