"""What the listener is told about a block of audio: fixed measurements, each of which shows some effect.

A mel spectrogram hides most of them. Clipping shows in the samples, hum in a long transform, and a copy in a cepstrum.
Nothing here is learned, so training measures each example once.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from loudar_jax.backend.operations import einsum, project
from loudar_jax.inverses.likelihood import power

RATE, BLOCK = 48_000, 294_912
HOP, LONG_HOP, CELL = 512, 2048, 32  # samples. A frame is two hops long
FRAMES, LONG_FRAMES = BLOCK // HOP, BLOCK // LONG_HOP
BANDS, GROUPS = 40, 5
STEPS_AN_OCTAVE, OCTAVES, LOWEST_HERTZ, PITCH_BINS = 48, 5, 36.0, 280
FLOOR = 1e-9  # of a power, over the greatest
TINY = 1e-12


class Cues(NamedTuple):
    quick: Array  # (FRAMES, ·): mel levels, then the shape of the waveform
    slow: Array  # (LONG_FRAMES, ·): pitches, and what lies between the harmonics
    live: Array  # (LONG_FRAMES,): 1 where there is sound
    whole: Array  # statistics of the block


def measure(mono: Array) -> Cues:
    x = mono / jnp.maximum(jnp.abs(mono).max(), 1e-30)
    end = jnp.where(jnp.abs(x) > 1e-5, jnp.arange(BLOCK), 0).max()
    powers = power(_spectra(x, HOP))
    bands = project(powers, _triangles(np.geomspace(330, 20_300, BANDS + 2) - 300, HOP))
    bands = bands / (bands.max() + TINY)
    # A frame that reaches past the end would hold the click of the cut.
    heard = ((bands[:, 2:].max(axis=1) > FLOOR) & ((jnp.arange(FRAMES) + 2) * HOP <= end)).astype(jnp.float32)
    live = heard.reshape(LONG_FRAMES, -1).max(axis=1) * ((jnp.arange(LONG_FRAMES) + 2) * LONG_HOP <= end)
    levels, shape = jnp.log(bands + FLOOR), _shape(x) * heard[:, None]

    spectra = _spectra(x, LONG_HOP)[:, :1024] * live[:, None]
    sizes = _size(spectra)
    sizes = sizes / (sizes.max() + TINY)
    logs = jnp.log(sizes + 3e-5)
    slow = jnp.concatenate([_pitches(sizes), _texture(sizes, logs)], axis=1)

    loudness, spectrum = live * sizes.max(axis=1), jnp.fft.rfft(x)[: BLOCK // 6 + 1]  # up to 8 kHz
    whole = [_histograms(x, heard), _envelopes(bands, levels, heard), _cycles(levels, shape, heard)]
    whole += [_short_cepstra(logs, jnp.sqrt(loudness)), _long_cepstra(spectrum[:-1]), _lines(spectra, sizes, live)]
    whole += [shape.max(axis=0), jnp.log(live.mean() + 0.01), _mean(slow, loudness)]
    whole += [_lingering(sizes, logs, live), _copies(jnp.fft.irfft(spectrum), live)]
    return Cues(jnp.concatenate([levels, shape], axis=1), slow, live, jnp.concatenate([x.ravel() for x in whole]))


def _size(spectra: Array) -> Array:
    return jnp.sqrt(power(spectra))  # several times as fast as `abs`


def _spectra(x: Array, hop: int) -> Array:
    rows = jnp.pad(x, (0, hop)).reshape(-1, hop)
    window = np.kaiser(2 * hop, 7).astype(np.float32)
    return jnp.fft.rfft(jnp.concatenate([rows[:-1], rows[1:]], axis=1) * (window - window[0]))


def _triangles(corners: np.ndarray, hop: int) -> Array:
    """(bins, bands): the weights of a mean over each band."""
    hertz = np.arange(hop + 1) * RATE / (2 * hop)
    weights = np.stack([np.interp(hertz, corners[k : k + 3], [0, 1, 0]) for k in range(len(corners) - 2)], axis=1)
    return jnp.asarray(weights / weights.sum(axis=0), jnp.float32)


def _ranges(size: int, edges: np.ndarray | list[int]) -> np.ndarray:
    """(size, ranges): the weights of a mean from each edge to the next."""
    inside = np.digitize(np.arange(size), edges)[:, None] == np.arange(1, len(edges))
    return (inside / inside.sum(axis=0)).astype(np.float32)


def _greatest(values: Array, edges: np.ndarray | list[int]) -> Array:
    """The greatest of values that are not negative, from each edge to the next along the last axis."""
    return jnp.where(_ranges(values.shape[-1], edges).T > 0, values[..., None, :], 0).max(axis=-1)


def _mean(values: Array, weights: Array) -> Array:
    """Over the first axis."""
    return einsum("t,tf->f", weights, values.reshape(len(values), -1)) / (weights.sum() + TINY)


def _running_max(x: Array, before: int, after: int) -> Array:
    """Along the last axis, from so many places before to so many after. Either may be negative."""
    size, rest = before + after + 1, x.ndim - 1
    padded = jax.lax.pad(x, 0.0, [(0, 0, 0)] * rest + [(before, after, 0)])
    return jax.lax.reduce_window(padded, -jnp.inf, jax.lax.max, (1,) * rest + (size,), (1,) * x.ndim, "VALID")


def _shape(x: Array) -> Array:
    """For each hop: how deep a hole is, how far a sample stands out, and how flat, lopsided and spiky the wave is."""
    slope = jnp.diff(x, prepend=0)
    bend = jnp.diff(slope, prepend=0)
    jerk = jnp.diff(bend, 2, prepend=np.zeros(2, np.float32))
    waves = jnp.abs(jnp.stack([x, bend, jerk])).reshape(3, -1, CELL)
    peaks = waves.max(axis=2) + 1e-5
    cells = jnp.log(peaks * 1e5)
    hops = cells.reshape(3, FRAMES, -1)

    def most(values: Array) -> Array:
        return values.reshape(-1, FRAMES, HOP // CELL).max(axis=2)

    walls = [jnp.minimum(_running_max(cells[0], k, 0), _running_max(cells[0], 0, k)) for k in (12, 60)]
    around = jnp.maximum(_running_max(cells[1:], 20, -4), _running_max(cells[1:], -4, 20))
    steps = jnp.diff(cells[0], prepend=0)
    rows, slopes = x.reshape(FRAMES, HOP), slope.reshape(FRAMES, HOP)
    top, steepest = peaks[0].reshape(FRAMES, -1).max(axis=1), jnp.abs(slopes).max(axis=1) + 1e-5
    rims = [rows.max(axis=1), -rows.min(axis=1), jnp.sqrt((rows**2).mean(axis=1)) / top]
    rims += [(jnp.abs(slopes) < 0.01 * steepest[:, None]).mean(axis=1), (slopes**3).mean(axis=1) / steepest**3 * 10]
    spikes = jnp.log(waves[1:].reshape(2, FRAMES, HOP).mean(axis=2) * 1e5 + 1) - hops[1:].max(axis=2)
    parts = [most(jnp.stack(walls) - cells[0]), most(cells[1:] - around), most(jnp.stack([steps, -steps]))]
    return jnp.concatenate([*parts, -spikes, hops.max(axis=2), jnp.stack(rims)]).T


def _histograms(x: Array, heard: Array) -> Array:
    """The share of samples at each height, and their steepness there. A curve flattens both ends."""
    tops = jnp.stack([x.max(), -x.min()]) + TINY
    pairs, weights = x.reshape(-1, 2), jnp.repeat(heard, HOP // 2)
    height, step = pairs[:, 0], jnp.abs(pairs[:, 1] - pairs[:, 0])
    places = jnp.clip(16 + 16 * height / jnp.where(height > 0, tops[0], tops[1]), 0, 31).astype(jnp.int32)
    counts, steps = (jnp.bincount(places, each, length=32) for each in (weights, weights * step))
    # A histogram is the same for either polarity once its ends are sorted.
    ends = jnp.log(jnp.stack([(counts + 1) / (counts.sum() + 1), (steps + 1e-4) / (counts + 1)]))
    ends = ends - jnp.stack([0, ends[1].mean()])[:, None]
    up, down = ends[:, 16:], ends[:, 15::-1]
    sides = jnp.stack([jnp.maximum(up, down), jnp.minimum(up, down)])
    return jnp.concatenate([sides.ravel(), jnp.diff(sides[:, 0]).ravel(), tops.min(keepdims=True)])


def _envelopes(bands: Array, levels: Array, heard: Array) -> Array:
    """The mean spectrum and the floor under it, and in groups of bands, how levels spread and how fast they fall."""
    mean = jnp.log(_mean(bands, heard) + FLOOR)
    unbroken = heard.reshape(-1, 8).min(axis=1)[:, None]
    lowest = jnp.where(unbroken > 0, levels.reshape(-1, 8, BANDS).mean(axis=1), 0).min(axis=0)
    groups = jnp.log(bands.reshape(FRAMES, GROUPS, -1).mean(axis=2) + FLOOR)
    under = groups - groups.max(axis=0)
    spread = jax.nn.sigmoid(2 * (under[..., None] + np.float32([1, 2, 3.5, 5, 7, 9, 12])))
    changes = jnp.stack([jnp.roll(groups, -k, axis=0) - groups for k in (2, 8)], axis=2)
    falls = jax.nn.sigmoid(4 * (-changes[..., None] - np.float32([-2.5, -1, 0.5, 1.5, 3, 5])))
    falls = jnp.log(_mean(falls, heard * jnp.roll(heard, -8)).clip(1e-3, 1 - 1e-3))
    return jnp.concatenate([mean - mean.max(), jnp.minimum(lowest - mean, 0), _mean(spread, heard), falls])


def _cycles(levels: Array, shape: Array, heard: Array) -> Array:
    """How regular the changes of level, the holes and the clicks are, and the form of the level's strongest cycle."""
    weights = heard * jnp.roll(heard, 1) * jnp.roll(heard, -1)
    slopes = (jnp.roll(levels, -1, axis=0) - jnp.roll(levels, 1, axis=0))[:, 2:32] * weights[:, None]
    groups = jnp.tanh(slopes).reshape(FRAMES, 3, -1).mean(axis=2)
    events = jax.nn.relu(shape[:, 1:5] - 1)
    series = jnp.concatenate([groups.mean(axis=1, keepdims=True), groups, events], axis=1)
    series = (series - _mean(series, weights)) * weights[:, None]
    energy = (series**2).sum(axis=0)
    size = 8 * FRAMES  # 0.02 Hz a bin
    spectra = jnp.fft.rfft(series.T, size) / jnp.sqrt(energy * weights.sum() / 2 + 1e-3)[:, None]
    edges = np.geomspace(45, 900, 9).astype(int)
    sizes = _size(spectra[:, :1200])
    best = 45 + sizes[0, 45:900].argmax()
    harmonics = spectra[:4, jnp.minimum(best * np.arange(1, 5), size // 2)]
    form = harmonics * jnp.exp(-1j * jnp.angle(harmonics[0, 0]) * np.arange(1, 5))
    rates = jnp.concatenate([_greatest(sizes[0], edges), sizes[4:, 45:].max(axis=1), jnp.log(best)[None]])
    return jnp.concatenate([rates, form.real.ravel(), form.imag.ravel(), jnp.sqrt(energy / (weights.sum() + 1))])


@cache
def _combs() -> tuple[np.ndarray, np.ndarray]:
    """For each pitch, the bins that it covers and the template that scores it."""
    pitches = LOWEST_HERTZ * 2 ** (np.arange(STEPS_AN_OCTAVE * OCTAVES)[:, None] / STEPS_AN_OCTAVE)
    hertz = np.arange(PITCH_BINS) * RATE / (2 * LONG_HOP)
    harmonics = np.rint(hertz / pitches).clip(1)
    teeth = np.exp(-0.5 * ((hertz - harmonics * pitches) / (11 + 0.006 * hertz)) ** 2)
    templates = (teeth - teeth.mean(axis=1, keepdims=True)) / np.sqrt(harmonics)
    templates /= np.linalg.norm(templates, axis=1)[:, None]
    return np.float32(np.minimum(2 * teeth, 1)), np.float32(templates.T)


def _smoothed(values: Array, width: int) -> Array:
    """The local mean along each row."""
    places = np.arange(values.shape[1])
    near = np.maximum(1 - np.abs(places[:, None] - places) / width, 0).astype(np.float32)
    return project(values, jnp.asarray(near / near.sum(axis=0)))


def _pitches(sizes: Array) -> Array:
    """How well one, two and three notes explain each frame, and how they lie."""
    covers, templates = map(jnp.asarray, _combs())
    softened = sizes[:, :PITCH_BINS] ** 0.6
    rest = jax.nn.relu(softened - _smoothed(softened, 10))
    whole = jnp.linalg.norm(rest, axis=1) + 1e-6

    def next_note(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        scores = project(rest, templates)
        rest = rest * (1 - covers[scores.argmax(axis=1)])
        return rest, (scores.argmax(axis=1), jnp.stack([scores.max(axis=1), jnp.linalg.norm(rest, axis=1)]) / whole)

    notes, fits = jax.lax.scan(next_note, rest, length=3)[1]
    octaves = notes / STEPS_AN_OCTAVE
    moves, interval = jnp.abs(jnp.diff(octaves[0], prepend=0)), 2 * jnp.pi * (octaves[1] - octaves[0])
    places = jnp.stack([octaves[0], octaves[1], jnp.minimum(moves, 0.1), moves == 0, jnp.cos(interval)])
    return jnp.concatenate([fits.reshape(6, -1), places]).T


def _texture(sizes: Array, logs: Array) -> Array:
    """The level of the lowest bins, and in each band, the depth between harmonics and how unevenly they change."""
    bass = jnp.log(project(sizes[:, :32] ** 2, jnp.asarray(_ranges(32, [1, 3, 5, 8, 13, 22]))) + FLOOR)
    means = jnp.asarray(_ranges(1024, [8, 40, 85, 170, 340, 600, 1024]))
    change = jnp.clip(logs - jnp.roll(logs, 1, axis=0), -2, 2)
    shared = jnp.minimum(sizes, jnp.roll(sizes, 1, axis=0)) + 1e-6
    terms = jnp.stack([sizes**2 + FLOOR, logs, shared, shared * change, shared * change**2])
    energy, mean, weight, first, second = einsum("ktf,fb->ktb", terms, means)
    uneven = jnp.sqrt(jax.nn.relu(second / weight - (first / weight) ** 2))
    return jnp.concatenate([bass, jnp.log(energy) / 2 - mean, uneven], axis=1)


def _cepstra(logs: Array, tapers: np.ndarray, size: int) -> Array:
    """Of the bands that the tapers choose, each of which sums to one."""
    return jnp.fft.rfft((logs - (logs * tapers).sum(axis=-1, keepdims=True)) * tapers, size)


def _short_cepstra(logs: Array, weights: Array) -> Array:
    """The ripples that all frames' spectra share, by their lag. Those of the pitch move, and so cancel."""
    tapers = np.zeros((2, 1, 768), np.float32)
    tapers[0, 0, :300], tapers[1, 0, 128:] = np.hanning(300) / 150, np.hanning(640) / 320
    cepstra = _cepstra(logs[:, :768], tapers, 1024)[..., :512]  # a lag is four samples
    turns = cepstra / (_size(cepstra) + 0.03)
    parts = jnp.stack([cepstra.real, cepstra.imag, turns.real, turns.imag])
    means = einsum("kbtq,t->kbq", parts, weights / (weights.sum() + TINY))
    fixed = _greatest(jnp.hypot(means[::2], means[1::2]), [8, 14, 24, 40, 70, 120, 200, 320, 512])
    return jnp.log(fixed + 0.003)


def _long_cepstra(spectrum: Array) -> Array:
    """The peak of the block's cepstrum in each range of lags from 0.7 ms to 1.5 s, and how far it stands out."""
    sizes = _size(spectrum)
    logs = jnp.log(sizes / (sizes.max() + TINY) + 1e-6)
    third = BLOCK // 18
    tapers = np.stack([np.pad(np.hanning(third), (0, 2 * third)), np.pad(np.hanning(2 * third) / 2, (third, 0))])
    cepstra = _size(_cepstra(logs, np.float32(tapers * 2 / third), 2 * len(logs))[:, :24_576])  # at 16 kHz
    cepstra = jnp.concatenate([cepstra, jnp.sqrt(cepstra[:1] * cepstra[1:])]).reshape(3, -1, 4).max(axis=2)
    edges = [3, 6, 12, 24, 48, 96, 160, 280, 500, 900, 1700, 3200, 6144]
    peaks = jnp.log(_greatest(cepstra, edges) + 1e-3)
    excess = peaks - jnp.log(project(cepstra, jnp.asarray(_ranges(6144, edges))) + 1e-3)
    summary = [each[:, part].max(axis=1) for each in (peaks, excess) for part in (slice(6), slice(6, None))]
    return jnp.concatenate([peaks, excess, jnp.stack(summary, axis=1)], axis=1)


def _lines(spectra: Array, sizes: Array, live: Array) -> Array:
    """How steady and how loud the steadiest lines are: anywhere, and at the harmonics of the mains."""
    bins, size = 384, 2 * LONG_FRAMES
    sizes = sizes[:, :bins] + 1e-6
    phasors = spectra[:, :bins] / (_size(spectra[:, :bins]) + TINY)
    steady = _size(jnp.fft.fft(phasors.T, size)) / (live.sum() + 8)
    floor = -jnp.log(_mean(1 / sizes, live) + 1)  # the quietest frames weigh most
    hertz = np.outer([50, 60], np.linspace(0.994, 1.006, 49))[..., None] * np.arange(1, 49)
    near, turn = (np.rint(hertz * LONG_HOP / RATE * each).astype(int) for each in (2, size))
    mains = steady[near, turn % size]
    orders = jnp.asarray(_ranges(48, [0, 1, 2, 3, 6, 12, 24, 48]))
    found = einsum("mch,hr->mcr", mains**2, orders).max(axis=(0, 1)) ** 0.5
    edges = [3, 7, 12, 20, 40, 80, 160, 384]
    best = steady.max(axis=1)
    loudness = jnp.stack([best, (floor + 14) * best, (floor + 14) * (best > 0.6), floor - _smoothed(floor[None], 8)[0]])
    at_mains = ((floor[near] + 14) * (mains > 0.5)).max(axis=(0, 1))
    return jnp.concatenate([found, _greatest(at_mains, [0, 1, 2, 3, 6, 12, 48]), _greatest(loudness, edges).ravel()])


def _lingering(sizes: Array, logs: Array, live: Array) -> Array:
    """How far a strong bin has fallen a little later, and how far it has risen. In a room, it cannot fall far."""
    bins, gaps = 384, np.array([2, 4, 8, -2, -4, -8])
    others = (np.arange(LONG_FRAMES) + gaps[:, None]) % LONG_FRAMES
    weights = sizes[:, :bins] * live[others][..., None]
    falls = logs[:, :bins] - logs[:, :bins][others]
    deep = jnp.where(falls[:, None] > np.float32([-99, 1, 2, 3, 4, 5, 6])[:, None, None], weights[:, None], 0).sum(
        axis=2
    )
    totals = einsum("gdf,fb->gdb", deep, jnp.asarray(_ranges(bins, [12, 128, bins])))
    shares = jnp.log(totals[:, 1:] / (totals[:, :1] + TINY) + 1e-3)
    return jnp.stack([shares[:3], shares[:3] - shares[3:]])


def _whitened(x: Array, hop: int, width: int) -> Array:
    """With every bin of its short spectra at one size, or with `width` above one, every stretch of bins."""
    rows = jnp.pad(x, hop).reshape(-1, hop)
    window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(2 * hop, dtype=np.float32) + 0.5) / (2 * hop)) ** 2)
    spectra = jnp.fft.rfft(jnp.concatenate([rows[:-1], rows[1:]], axis=1) * window)
    powers = power(spectra)
    local = powers if width == 1 else _smoothed(powers, width)
    frames = jnp.fft.irfft(spectra * jax.lax.rsqrt(local + 1e-8 * powers.mean() + TINY)) * window
    return frames[:-1, hop:].ravel() + frames[1:, :hop].ravel()


def _copies(x: Array, live: Array) -> Array:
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
    scores = scores / (1 + (2 * jax.nn.relu(_running_max(pitched, 2, 2))) ** 4)
    either = jnp.stack([scores, -scores], axis=1)  # a copy may be inverted

    def extend(totals: Array, row: Array) -> tuple[Array, None]:
        return _running_max(totals, 3, 3) + row.clip(-3, 3), None

    rows_heard = live.mean() * len(scores) + 16
    paths = jax.lax.scan(extend, jnp.zeros_like(either[0]), either)[0].max(axis=1) / rows_heard
    widened = _running_max(either, 2, 2)
    threes = jnp.minimum(jnp.minimum(widened[:-2], widened[2:]), either[1:-1]).max(axis=1)
    best = jnp.stack([threes[:, :160].max(axis=1), threes[:, 160:].max(axis=1)])
    shares = jax.nn.sigmoid(8 * (best[..., None] - np.float32([1.2, 1.5, 1.8, 2.2, 2.7]))).sum(axis=1) / rows_heard
    return jnp.concatenate([jnp.log(shares + 0.003).ravel(), paths, jnp.abs(paths[:1] - paths[1:])])
