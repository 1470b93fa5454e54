"""A centred Hann STFT and its inverse, framed by slices because gathers are slow on CPUs and TPUs."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def hann(window: int) -> np.ndarray:
    return np.hanning(window + 1)[:-1].astype(np.float32)[None]


def spectra(signal: Array, window: int, hop: int) -> Array:
    """(frames, bins), with frame k starting at sample k·hop. Only those that lie within whole hops are taken."""
    blocks, overlap = signal[: len(signal) // hop * hop].reshape(-1, hop), -(-window // hop)
    frames = len(blocks) - overlap + 1
    framed = jnp.concatenate([blocks[k : k + frames] for k in range(overlap)], axis=1)[:, :window]
    return jnp.fft.rfft(framed * hann(window))


def stft(signal: Array, window: int, hop: int) -> Array:
    """(samples,) to (frames, bins). Frame k is centred on sample k·hop, and the last lies at or past the end."""
    frames, overlap = -(-len(signal) // hop) + 1, -(-window // hop)
    return spectra(
        jnp.pad(signal, (window // 2, (frames + overlap - 1) * hop - window // 2 - len(signal))), window, hop
    )


def istft(spectrum: Array, hop: int, samples: int) -> Array:
    framed = jnp.fft.irfft(spectrum)
    window = framed.shape[1]
    signal = overlap_add(framed * hann(window), hop)
    weight = overlap_add(jnp.broadcast_to(hann(window) ** 2, framed.shape), hop)
    kept = slice(window // 2, window // 2 + samples)
    return signal[kept] / weight[kept]


def overlap_add(framed: Array, hop: int) -> Array:
    frames, window = framed.shape
    overlap = -(-window // hop)
    blocks = jnp.pad(framed, ((0, 0), (0, overlap * hop - window))).reshape(frames, overlap, hop)
    return jnp.ravel(sum(jnp.pad(blocks[:, k], ((k, overlap - 1 - k), (0, 0))) for k in range(overlap)))
