"""Cues that show a delayed copy of the sound: a comb, an echo or a chorus."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum, project
from loudar_jax.hybrid.cues.frames import BLOCK, TINY, local_mean, magnitude, range_means, range_peaks, running_max
from loudar_jax.inverses.likelihood import power


def _cepstra(logs: Array, tapers: np.ndarray, size: int) -> Array:
    """Of the bands that the tapers choose, each of which sums to one."""
    return jnp.fft.rfft((logs - (logs * tapers).sum(axis=-1, keepdims=True)) * tapers, size)


def short_cepstra(logs: Array, weights: Array) -> Array:
    """The ripples that all frames' spectra share, by their lag. Those of the pitch move, and so cancel."""
    tapers = np.zeros((2, 1, 768), np.float32)
    tapers[0, 0, :300], tapers[1, 0, 128:] = np.hanning(300) / 150, np.hanning(640) / 320
    cepstra = _cepstra(logs[:, :768], tapers, 1024)[..., :512]  # a lag is four samples
    turns = cepstra / (magnitude(cepstra) + 0.03)
    parts = jnp.stack([cepstra.real, cepstra.imag, turns.real, turns.imag])
    means = einsum("kbtq,t->kbq", parts, weights / (weights.sum() + TINY))
    fixed = range_peaks(jnp.hypot(means[::2], means[1::2]), [8, 14, 24, 40, 70, 120, 200, 320, 512])
    return jnp.log(fixed + 0.003)


def long_cepstra(spectrum: Array) -> Array:
    """The peak of the block's cepstrum in each range of lags from 0.7 ms to 1.5 s, and how far it stands out."""
    sizes = magnitude(spectrum)
    logs = jnp.log(sizes / (sizes.max() + TINY) + 1e-6)
    third = BLOCK // 18
    tapers = np.stack([np.pad(np.hanning(third), (0, 2 * third)), np.pad(np.hanning(2 * third) / 2, (third, 0))])
    cepstra = magnitude(_cepstra(logs, (tapers * 2 / third).astype(np.float32), 2 * len(logs))[:, :24_576])  # at 16 kHz
    cepstra = jnp.concatenate([cepstra, jnp.sqrt(cepstra[:1] * cepstra[1:])]).reshape(3, -1, 4).max(axis=2)
    edges = [3, 6, 12, 24, 48, 96, 160, 280, 500, 900, 1700, 3200, 6144]
    peaks = jnp.log(range_peaks(cepstra, edges) + 1e-3)
    excess = peaks - jnp.log(project(cepstra, jnp.asarray(range_means(6144, edges))) + 1e-3)
    summary = [each[:, part].max(axis=1) for each in (peaks, excess) for part in (slice(6), slice(6, None))]
    return jnp.concatenate([peaks, excess, jnp.stack(summary, axis=1)], axis=1)


def _whitened(x: Array, hop: int, width: int) -> Array:
    """With every bin of its short spectra at one size, or with `width` above one, every stretch of bins."""
    rows = jnp.pad(x, hop).reshape(-1, hop)
    window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(2 * hop, dtype=np.float32) + 0.5) / (2 * hop)) ** 2)
    spectra = jnp.fft.rfft(jnp.concatenate([rows[:-1], rows[1:]], axis=1) * window)
    powers = power(spectra)
    local = powers if width == 1 else local_mean(powers, width)
    frames = jnp.fft.irfft(spectra * jax.lax.rsqrt(local + 1e-8 * powers.mean() + TINY)) * window
    return frames[:-1, hop:].ravel() + frames[1:, :hop].ravel()


def moving_copies(x: Array, live: Array) -> Array:
    """Lines in the short-time correlation of 16 kHz audio: a copy behind a delay, which may move.

    Whitening each bin hides the pitch and leaves the copy. Whitening the envelope alone shows where the pitch lies.
    """
    size, lags = 256, 720
    rows = jnp.stack([_whitened(x, 1024, 1), _whitened(x, 128, 6)]).reshape(2, -1, size)
    history = jnp.concatenate([jnp.roll(rows, k, axis=1) for k in (3, 2, 1, 0)], axis=2)
    products = jnp.fft.irfft(jnp.fft.rfft(history) * jnp.fft.rfft(rows, 4 * size).conj())[..., 3 * size :: -1]
    energy = products[..., :1]
    fine, pitched = products[..., :lags] / (energy + 0.05 * energy.mean(axis=1, keepdims=True) + TINY)
    nearby = jnp.repeat((fine**2).reshape(len(fine), -1, 20).mean(axis=2), 20, axis=1)
    scores = fine * jax.lax.rsqrt(nearby + nearby.mean(axis=1, keepdims=True) + 1e-4) * (np.arange(lags) >= 10)
    scores = scores / (1 + (2 * jax.nn.relu(running_max(pitched, 2, 2))) ** 4)
    either = jnp.stack([scores, -scores], axis=1)  # a copy may be inverted

    def extend(totals: Array, row: Array) -> tuple[Array, None]:
        return running_max(totals, 3, 3) + row.clip(-3, 3), None

    rows_heard = live.mean() * len(scores) + 16
    paths = jax.lax.scan(extend, jnp.zeros_like(either[0]), either)[0].max(axis=1) / rows_heard
    widened = running_max(either, 2, 2)
    threes = jnp.minimum(jnp.minimum(widened[:-2], widened[2:]), either[1:-1]).max(axis=1)
    best = jnp.stack([threes[:, :160].max(axis=1), threes[:, 160:].max(axis=1)])
    shares = (
        jax.nn.sigmoid(8 * (best[..., None] - np.array([1.2, 1.5, 1.8, 2.2, 2.7], np.float32))).sum(axis=1) / rows_heard
    )
    return jnp.concatenate([jnp.log(shares + 0.003).ravel(), paths, jnp.abs(paths[:1] - paths[1:])])
