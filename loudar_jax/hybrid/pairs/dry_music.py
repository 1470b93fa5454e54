"""Dry music that looks like an effect: a rhythm like tremolo, edits like dropouts, snaps like clicks.

`hard_voice` and `hard_guitar` make one of these from any dry excerpt. A result is as long as its source.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import ndimage, signal

from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.codecs.sine_frames import overlap_add, short_spectra
from loudar_jax.effects.ambience import unit_rms, wander
from loudar_jax.effects.draws import any_of, log_uniform, weighted
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, amplitude, biquad, butterworth, peak, random_spectra, run_sections

Rng = np.random.Generator
Maker = Callable[[Audio, int, Rng], Audio]

# Semitones over the root.
_CHORDS = ((0,), (0, 7), (0, 7, 12), (0, 4, 7), (-5, 0, 3, 7), (0, 7, 12, 16, 19, 24), (0, 5, 10, 15, 19, 24))


def beats(rng: Rng, samples: int, rate: int, seconds: float, density: float = 1.0) -> Iterator[tuple[int, int]]:
    """The step in its bar and the first sample of each hit of a repeating bar, played by a machine or by hand."""
    bar = rng.random(8) < density
    bar[0] = True
    looseness = rng.choice([0, 0.002, 0.008]) * rate
    first = rng.uniform(0, seconds) * rate * rng.integers(2)
    for step, start in enumerate(np.arange(first, samples, seconds * rate)):
        if bar[step % 8]:
            yield step % 8, int(np.clip(start + rng.normal(0, looseness), 0, samples - 1))


def _add(audio: Audio, sound: Audio, start: int) -> None:
    audio[start : start + len(sound)] += sound[: max(len(audio) - start, 0)]


def faded(sound: Audio, rise: float, fall: float) -> Audio:
    """With linear fades of so many samples."""
    clock = np.arange(1, len(sound) + 1, dtype=np.float32)
    return sound * np.minimum(np.minimum(clock / float(max(rise, 1)), clock[::-1] / float(max(fall, 1))), 1)


def _decaying(sound: Audio, samples: float) -> Audio:
    sound = sound[: round(12 * samples)]
    return sound * np.exp(np.arange(len(sound), dtype=np.float32) / -float(samples))


def notes_of(dry: Audio, rate: int) -> list[Audio]:
    """Cut an excerpt at its onsets."""
    hop = rate // 200
    energy = np.mean(np.diff(fit_length(dry, (len(dry) // hop + 3) * hop).reshape(-1, hop)) ** 2, axis=1)
    level = np.log(ndimage.maximum_filter1d(energy, 3, origin=1) + 1e-3 * energy.max() + 1e-20)
    onsets = hop * signal.find_peaks(level[2:] - level[:-2], height=1.0, distance=30)[0]
    notes = [note for note in np.split(dry, onsets)[1:] if len(note) > rate // 10 and peak(note) > 0.2 * peak(dry)]
    return [faded(note, hop / 4, 4 * hop) for note in notes or [dry]]


def chord(notes: Sequence[Audio], samples: int, rate: int, rng: Rng, voicing: Sequence[int]) -> list[Audio]:
    """A string for each note of the voicing: one note at several speeds, or several notes as they are."""
    root, shift, apart = any_of(rng, notes), rng.integers(-5, 2), rng.random() < 0.5
    strings = []
    for semitones in voicing:
        speed = 1 if apart else 2 ** ((semitones % 17 + shift + rng.normal(0, 0.04)) / 12)
        note = (any_of(rng, notes) if apart else root)[: round(samples * speed) + 1]
        strings.append(faded(resample(note, rate * speed, rate), 1, 0.03 * rate) / peak(note))
    return strings


def strums(notes: Sequence[Audio], samples: int, rate: int, rng: Rng, muted: bool) -> Audio:
    """Chords on a grid, down and up: choked at once, or left to ring until the next."""
    pace = log_uniform(rng, 0.07, 0.5) if muted else log_uniform(rng, 0.15, 4)
    hits = list(beats(rng, samples, rate, pace, rng.uniform(0.6, 1.6))) or [(0, 0)]
    voicing, spread, accents = any_of(rng, _CHORDS), log_uniform(rng, 0.0005, 0.025), rng.uniform(0, 0.6)
    decay, held = log_uniform(rng, 0.008, 0.12) * rate, rng.uniform(0.3, 1.4)
    damping, change = log_uniform(rng, 0.002, 0.04) * rate, rng.choice([0, 0.15, 0.6])
    audio, strings = np.zeros(samples, np.float32), list[Audio]()
    for (step, start), stop in zip(hits, [*(start for _, start in hits[1:]), samples], strict=True):
        if not strings or rng.random() < change:
            strings = chord(notes, round(3 * pace * rate), rate, rng, voicing)
        length = round((stop - start) * (held if muted else held + 0.6)) + 1
        gain, between = 1 - accents * rng.random(), spread * rate * 2 ** (3 * accents * rng.uniform(-1, 1))
        for number, string in enumerate(strings[:: 1 if step % 2 else -1]):
            sound = faded(string[:length], 1, damping) * (gain * (1 - accents * rng.random()))
            _add(audio, _decaying(sound, decay) if muted else sound, start + round(number * between))
    if muted and rng.random() < 0.4:  # the palm takes the treble
        return run_sections(audio, butterworth(rate, "low_pass", log_uniform(rng, 1200, 6000)))
    return audio


def groove(hits: Sequence[Audio], samples: int, rate: int, rng: Rng) -> Audio:
    """A bar of these sounds that repeats: one at a time, as from a mouth, or in layers, as from a kit."""
    audio, pace, accents = np.zeros(samples, np.float32), log_uniform(rng, 0.09, 0.4), rng.uniform(0, 0.6)
    order, gains = rng.integers(len(hits), size=(3, 8)), rng.uniform(0.25, 1, len(hits))
    layers = order[: rng.choice([1, 1, 2, 3])]
    for step, start in beats(rng, samples, rate, pace, rng.uniform(0.6, 1.5)):
        for number in set(layers[:, step]):
            _add(audio, hits[number] * float(gains[number] * (1 - accents * rng.random()) / peak(hits[number])), start)
    return audio


def _burst(rng: Rng, rate: int, low: float, high: float, seconds: float) -> Audio:
    """Decaying noise between two frequencies, with a resonance."""
    ring = biquad(rate, "peak", log_uniform(rng, low, high), log_uniform(rng, 1, 8), rng.uniform(0, 15))
    edges = [*butterworth(rate, "high_pass", low), *butterworth(rate, "low_pass", high, int(rng.choice([2, 4]))), ring]
    noise = run_sections(rng.standard_normal(round(rng.uniform(3, 9) * seconds * rate), np.float32), edges)
    rise = seconds * rate * log_uniform(rng, 0.003, 0.4)
    return faded(_decaying(unit_rms(noise), seconds * rate), rise, seconds * rate * rng.random())


def beatbox(dry: Audio, rate: int, rng: Rng) -> Audio:
    """Kicks from the lips, snares and hats from the tongue, and perhaps syllables of the excerpt between them."""
    time, drop = np.arange(rate // 2, dtype=np.float32) / rate, rng.uniform(0.01, 0.06)
    phase = 2 * np.pi * rng.uniform(40, 110) * (time - rng.uniform(0, 3) * drop * np.expm1(-time / drop))
    kick = faded(_decaying(np.sin(phase), rng.uniform(0.02, 0.12) * rate), 0.004 * rate * rng.random(), 0.05 * rate)
    _add(kick, _burst(rng, rate, 60, log_uniform(rng, 300, 5000), 0.01) * rng.uniform(0, 0.3), 0)
    snare = _burst(rng, rate, log_uniform(rng, 200, 2000), log_uniform(rng, 3000, 16_000), rng.uniform(0.02, 0.12))
    hat = _burst(rng, rate, log_uniform(rng, 3000, 8000), log_uniform(rng, 9000, 22_000), log_uniform(rng, 0.006, 0.08))
    hits = [kick, kick, snare, hat, hat * -1]
    if rng.random() < 0.5:
        source = whispered(dry, rate, rng) if rng.random() < 0.4 else dry
        notes = notes_of(source, rate)
        hits += [_decaying(any_of(rng, notes), log_uniform(rng, 0.015, 0.12) * rate) for _ in range(2)]
    audio = groove(hits, len(dry), rate, rng)
    return audio + unit_rms(dry) * float(audio.std() * rng.uniform(0.1, 1) * (rng.random() < 0.2))


def whispered(dry: Audio, rate: int, rng: Rng) -> Audio:
    """Noise under the voice's spectral envelope: a whisper, or with some of the voice, a breathy tone."""
    hop = int(rng.choice([128, 256, 512]))
    spectra, hertz = short_spectra(dry, hop), np.linspace(0, rate / 2, hop + 1, dtype=np.float32)
    width = max(1, round(log_uniform(rng, 150, 900) / hertz[1]))
    envelope = ndimage.convolve1d(np.abs(spectra) ** 2, np.hanning(2 * width + 1), axis=1) ** rng.uniform(0.38, 0.5)
    lean = np.minimum((hertz + 20) / log_uniform(rng, 60, 3000), 1) ** rng.uniform(0.5, 2)
    breath = overlap_add(random_spectra(rng, *spectra.shape) * envelope * lean)[: len(dry)]
    return unit_rms(breath) + unit_rms(dry) * float(rng.choice([0, 0, 0, 0.3, 1.5]))


def stuttered(dry: Audio, rate: int, rng: Rng) -> Audio:
    """Slices on a grid: repeated, reordered or silenced, with or without a gap and fades between them."""
    size, fade = round(log_uniform(rng, 0.05, 0.4) * rate), rng.choice([0, 1, 1]) * log_uniform(rng, 3e-4, 0.01) * rate
    gap = round(min(log_uniform(rng, 0.004, 0.15) * rate, 0.6 * size)) * (rng.random() < 0.75)
    repeats, rests, jumps = rng.choice([0, 0.4, 0.75]), rng.choice([0, 0.2, 0.4]), rng.choice([0, 0, 0.3])
    audio, source, first = np.zeros_like(dry), 0, int(rng.integers(size) * rng.integers(2))
    audio[:first] = dry[:first]
    for start in range(first, len(dry), size):
        if rng.random() >= repeats:
            source = int(rng.integers(len(dry))) if rng.random() < jumps else start
        if rng.random() >= rests:
            _add(audio, faded(dry[source : source + size - gap], fade, fade), start)
    return audio


def gated(dry: Audio, rate: int, rng: Rng) -> Audio:
    """With its pauses cut to digital silence, as an editor leaves a stem."""
    hop = rate // 100
    level = np.sqrt(np.mean(fit_length(dry, (len(dry) // hop + 1) * hop).reshape(-1, hop) ** 2, axis=1))
    loud = ndimage.maximum_filter1d(level, int(rng.integers(4, 20))) > level.max() * amplitude(rng.uniform(-36, -14))
    gain = ndimage.uniform_filter1d(loud.astype(np.float32), int(rng.integers(1, 4)))
    return dry * np.interp(np.arange(len(dry)) / hop, np.arange(len(gain)), gain).astype(np.float32)


def looped(dry: Audio, rate: int, rng: Rng) -> Audio:
    """One stretch, played again and again at the same level."""
    size = min(round(log_uniform(rng, 0.25, 2.2) * rate), len(dry))
    start, fade = int(np.clip(np.abs(dry).argmax() - rng.integers(size), 0, len(dry) - size)), rng.uniform(0.001, 0.02)
    return np.resize(faded(dry[start : start + size], fade * rate, fade * rate), len(dry))


def snap(rng: Rng, rate: int) -> Audio:
    """A finger snap or, with a few slaps before it, a clap."""
    low, high = log_uniform(rng, 500, 2500), log_uniform(rng, 3000, 14_000)
    sound = _burst(rng, rate, low, high, log_uniform(rng, 0.001, 0.02))
    for _ in range(rng.choice([0, 0, 0, 2])):
        sound = np.r_[fit_length(_burst(rng, rate, low, high, 0.003), round(rng.uniform(0.004, 0.012) * rate)), sound]
    return sound


def with_snaps(dry: Audio, rate: int, rng: Rng, snaps: Sequence[Audio] = ()) -> Audio:
    """The performer keeps time, with recorded `snaps` or synthetic ones."""
    audio, seed, gain = dry.copy(), rng.integers(2**31), peak(dry) * amplitude(rng.uniform(-14, 8))
    for _, start in beats(rng, len(dry), rate, log_uniform(rng, 0.25, 1.2), rng.uniform(0.7, 2)):
        sound = any_of(rng, snaps) if snaps else snap(np.random.default_rng(seed), rate)
        sound = sound if snaps else resample(sound, rate * rng.uniform(0.9, 1.1), rate)
        _add(audio, sound * (gain * rng.uniform(0.7, 1) / peak(sound)), start)
    return audio


def bright(dry: Audio, rate: int, rng: Rng) -> Audio:
    """A bridge pickup into a high impedance, with its resonance, and a player who digs in."""
    shelf = biquad(rate, "high_shelf", log_uniform(rng, 700, 3000), 0.6, rng.uniform(3, 14))
    resonance = biquad(rate, "peak", rng.uniform(2500, 7000), rng.uniform(1, 3), rng.uniform(0, 9))
    return run_sections(dry, [shelf, resonance]) * np.exp(0.3 * wander(rng, len(dry), 6))


def muted_strums(dry: Audio, rate: int, rng: Rng) -> Audio:
    return strums(notes_of(dry, rate), len(dry), rate, rng, muted=True)


def ringing_chords(dry: Audio, rate: int, rng: Rng) -> Audio:
    return strums(sorted(notes_of(dry, rate), key=len)[-3:], len(dry), rate, rng, muted=False)


VOICES: dict[Maker, float] = {whispered: 4, beatbox: 3, stuttered: 4, with_snaps: 4, gated: 1, looped: 1}
GUITARS: dict[Maker, float] = {muted_strums: 5, ringing_chords: 2, bright: 3, stuttered: 1, gated: 0.5, looped: 1}


def _one_of(makers: dict[Maker, float], dry: Audio, rate: int, rng: Rng) -> Audio:
    made = weighted(rng, makers)(dry, rate, rng)
    return (made * (loud_level(dry, rate) / loud_level(made, rate))).astype(np.float32) if made.any() else dry


def hard_voice(dry: Audio, rate: int, rng: Rng) -> Audio:
    """One of `VOICES`, as loud as the excerpt."""
    return _one_of(VOICES, dry, rate, rng)


def hard_guitar(dry: Audio, rate: int, rng: Rng) -> Audio:
    """One of `GUITARS`, as loud as the excerpt."""
    return _one_of(GUITARS, dry, rate, rng)
