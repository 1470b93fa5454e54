"""Effects that the scenes lack, some by SoX, and a path that notes how plain each one is."""

import io
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import soundfile
from scipy import signal

from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.codecs.sine_frames import short_spectra
from loudar_jax.effects import ambience
from loudar_jax.effects.draws import log_uniform
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, biquad, butterworth, convolve, peak, run_sections
from loudar_jax.hybrid.cues import RATE
from loudar_jax.hybrid.pairs import scenes
from loudar_jax.hybrid.pairs.path import Path
from loudar_jax.settings import Settings

# The least change at which an effect is plain: in the peak of the difference, in its RMS, or in dB of band levels.
PLAIN_PEAK = {"dropouts": 0.3, "clicks": 0.3, "thumps": 0.7}
PLAIN_RMS = {"hum": 0.01, "tremolo": 0.08, "comb": 0.15, "delay": 0.12, "echo": 0.05}
PLAIN_RMS |= {"peaks": 0.025, "distortion": 0.06, "noise": 0.07}
PLAIN_DB = {"reverb": 0.8, "distortion": 1.0, "noise": 1.0, "dynamics": 1.5, "tone": 3.0}
_BAND_EDGES = np.unique(np.geomspace(1, 400, 32).astype(int))


def _levels(audio: Audio) -> Audio:
    spectra = short_spectra(ambience.unit_rms(audio), 512)
    return np.add.reduceat(spectra.real**2 + spectra.imag**2, _BAND_EDGES, axis=1)


def decibels_apart(first: Audio, second: Audio) -> float:
    """The mean difference of band levels, over the cells within 50 dB of the loudest."""
    levels = np.stack([_levels(first), _levels(second)])
    decibels = 10 * np.log10(np.maximum(levels / (levels.max() + 1e-20), 1e-5))
    return float(np.abs(decibels[0] - decibels[1]).sum() / (np.count_nonzero(decibels.max(axis=0) > -49.9) + 1))


@dataclass
class NotedPath(Path):
    lead_in: int = 0  # samples that will not be heard
    sizes: dict[str, float] = field(default_factory=dict)  # of each effect, where one is plain
    shaping: bool = False  # the distortion under way is a curve

    def through(self, kind: str, effect: Callable[[Audio], Audio]) -> None:
        before = self.audio[self.lead_in :]
        self.audio = effect(self.audio).astype(np.float32)
        after = self.audio[self.lead_in :]
        for label in [{"modulation": "delay"}.get(kind, kind)] + ["peaks"] * (self.shaping and kind == "distortion"):
            sizes = [self.sizes.get(label, 0.0)]
            if label in PLAIN_PEAK:
                sizes.append(peak(after - before) / loud_level(before, RATE) / PLAIN_PEAK[label])
            if label in PLAIN_RMS:
                alike = float(ambience.unit_rms(before).astype(float) @ ambience.unit_rms(after)) / len(after)
                sizes.append(np.sqrt(max(1 - alike**2, 0)) / PLAIN_RMS[label])
            if label in PLAIN_DB:
                sizes.append(decibels_apart(before, after) / PLAIN_DB[label])
            self.sizes[label] = max(sizes)
        self.shaping = False

    def step(self, step: Settings) -> None:
        self.shaping = step["effect"] in ("clip", "saturate")
        super().step(step)

    def overload(self, lightest_db: float, heaviest_db: float) -> None:
        self.shaping = True
        super().overload(lightest_db, heaviest_db)

    def sox(self, kind: str, height: float, *words: object) -> None:
        raw = ["-t", "f32", "-r", str(RATE), "-c", "1", "-"]

        def run(audio: Audio) -> Audio:
            samples = (audio * (height / peak(audio))).astype(np.float32).tobytes()
            command = ["sox", "-R", "-V1", *raw, *raw, *map(str, words)]
            done = subprocess.run(command, input=samples, stdout=subprocess.PIPE, check=True)
            return fit_length(np.frombuffer(done.stdout, np.float32), len(audio))

        self.through(kind, run)


def coded(audio: Audio, rate: int, format: str, subtype: str, **settings: float) -> Audio:
    """Through one of libsndfile's codecs and back."""
    file = io.BytesIO()
    soundfile.write(file, resample(audio * (0.8 / peak(audio)), RATE, rate), rate, subtype, format=format, **settings)
    return fit_length(resample(soundfile.read(io.BytesIO(file.getvalue()))[0], rate, RATE), len(audio))


def _cycle(path: Path, hertz: float) -> Audio:
    """A sine, a triangle or a rounded square, between zero and one."""
    turns = np.arange(len(path.audio), dtype=np.float32) * (hertz / RATE) + path.rng.random()
    sine, choice = np.sin(2 * np.pi * turns), path.rng.random()
    if choice < 0.85:
        return (1 + sine) / 2 if choice < 0.62 else np.abs(2 * (turns % 1) - 1)
    return (1 + np.tanh(log_uniform(path.rng, 2, 12) * sine)) / 2


def tremolo(path: NotedPath) -> None:
    gain = 1 - path.rng.uniform(0.25, 1) * _cycle(path, path.rng.uniform(1.1, 3.8) ** 2)
    path.through("tremolo", lambda audio: audio * gain)


def comb(path: NotedPath) -> None:
    rng, taps = path.rng, np.r_[1, np.zeros(RATE // 4)]
    if rng.random() < 0.5:
        lag, gain = round(log_uniform(rng, 0.0007, 0.04) * RATE), rng.uniform(0.25, 0.9) * rng.choice([1, 1, -1])
        repeats = np.arange(1, len(taps) // lag if rng.random() < 0.4 else 2)[:40]
        taps[lag * repeats] = gain**repeats
    else:
        lags = rng.integers(60, rng.uniform(0.012, 0.048) * RATE, rng.integers(2, 10))
        taps[lags] = rng.uniform(0.2, 0.7) * rng.uniform(0.3, 1, len(lags)) * rng.choice([1, 1, -1], len(lags))
    path.through("comb", lambda audio: convolve(audio, np.trim_zeros(taps)))


def moving_delay(path: NotedPath) -> None:
    rng, clock = path.rng, np.arange(len(path.audio))
    if (choice := rng.random()) < 0.2:
        return path.effect("double", 1)
    if choice < 0.3:
        return path.sox("delay", 0.3, "flanger", *rng.uniform([0, 1, -60, 50, 0.1], [5, 6, 60, 100, 2]).round(2))
    flanger = choice < 0.52
    wet, voices = path.audio.copy(), 1 if flanger else int(rng.choice([1, 1, 2, 3]))
    for _ in range(voices):
        least, sweep = rng.uniform([0.3, 1], [3, 7]) if flanger else (rng.uniform(6, 35), log_uniform(rng, 1, 10))
        course = _cycle(path, min(log_uniform(rng, 0.12, 3), 8 / sweep))
        if not flanger and rng.random() < 0.3:
            knots = signal.resample(rng.normal(0.5, 0.25, rng.integers(4, 16)), 512)
            course = np.interp(clock * (511 / len(clock)), np.arange(512), knots)
        places, copy = clock - (least + sweep * course) * (RATE / 1000), path.audio
        gain, feedback = rng.uniform(0.35, 1) / np.sqrt(voices), rng.uniform(-0.6, 0.7)
        for turn in range(3 if flanger and rng.random() < 0.5 else 1):
            copy = np.interp(places, clock, copy, left=0)
            wet += gain * feedback**turn * copy
    path.through("delay", lambda _: wet)


def dropouts(path: NotedPath) -> None:
    rng, gain = path.rng, np.ones(len(path.audio), np.float32)
    usual, spread = log_uniform(rng, 0.002, 0.03) * RATE, rng.choice([0, 0.5, 0.5])
    for start in rng.integers(len(gain), size=1 + round(log_uniform(rng, 0.3, 6) * len(gain) / RATE)):
        gain[start : start + int(np.clip(usual * np.exp(rng.normal(0, spread)), 48, 1900))] = 0
    path.through("dropouts", lambda audio: audio * gain)


def clicks(path: NotedPath) -> None:
    rng, samples = path.rng, len(path.audio)
    sound = scenes.clicks(rng, samples, RATE)
    if (choice := rng.random()) < 0.3:  # bare spikes
        sound, places = np.zeros(samples, np.float32), rng.integers(samples, size=round(log_uniform(rng, 2, 80)))
        sound[places] = rng.uniform(0.5, 2, len(places)) * rng.choice([-1, 1], len(places))
        sound = convolve(sound, np.exp(-np.linspace(0, rng.uniform(0, 4), rng.integers(1, 30))))
    if 0.2 < choice < 0.45:
        sound = run_sections(sound, butterworth(RATE, "low_pass", log_uniform(rng, 2500, 12_000)))
    path.add("clicks", sound, rng.uniform(-12, 14))


def thumps(path: NotedPath) -> None:
    path.add("thumps", scenes.thumps(path.rng, len(path.audio), RATE), path.rng.uniform(-2, 20))


def hum(path: NotedPath) -> None:
    rng, samples = path.rng, len(path.audio)
    sound = resample(scenes.mains(rng, samples + RATE // 10, RATE), RATE * (1 + rng.normal(0, 0.0015)), RATE)[:samples]
    if rng.random() < 0.08:  # a whine
        sound = np.sin(np.arange(samples) * (2 * np.pi * log_uniform(rng, 700, 4400) / RATE))
    path.add("hum", sound, rng.uniform(-40, -6))


def folded(path: NotedPath) -> None:
    drive, smooth, path.shaping = log_uniform(path.rng, 1.8, 10), path.rng.random() < 0.6, True
    wave = np.sin(path.audio * (drive / peak(path.audio)))
    path.through("distortion", lambda _: wave if smooth else np.arcsin(wave))


def overdrive(path: NotedPath) -> None:
    path.shaping = True
    path.sox("distortion", path.rng.uniform(0.2, 0.9), "overdrive", *path.rng.integers([10, 0], [55, 60]))


def megaphone(path: NotedPath) -> None:
    low, high, horn = (log_uniform(path.rng, *ends) for ends in [(250, 800), (2000, 5000), (900, 2500)])
    edges = butterworth(RATE, "high_pass", low, 4) + butterworth(RATE, "low_pass", high, 4)
    path.filter([*edges, biquad(RATE, "peak", horn, 2, path.rng.uniform(0, 10))])
    path.effect("saturate", 0.7)


def dull(path: NotedPath) -> None:
    if path.rng.random() < 0.5:
        path.lose_top(1)
    else:
        path.filter(butterworth(RATE, "low_pass", log_uniform(path.rng, 2000, 5500), int(path.rng.choice([4, 8, 12]))))
    path.sizes["top"] = 1


def telephone(path: NotedPath) -> None:
    path.through("distortion", lambda audio: coded(audio, 8000, "WAV", "GSM610"))
    path.sizes["top"] = 1


def algorithmic_reverb(path: NotedPath) -> None:
    path.brighten(0.5, 10)
    path.effect("compress", 0.6)
    path.sox("reverb", 0.2, "reverb", *path.rng.integers([30, 10, 30, 0, 0, -10], [95, 90, 100, 1, 60, 4]))


def room_alone(path: NotedPath) -> None:
    (path.send if path.rng.random() < 0.6 else path.room)(1)


def alone(family: str) -> Callable[[NotedPath], None]:
    return lambda path: path.effect(family, 1)


SINGLES: dict[Callable[[NotedPath], None], float] = {
    **{tremolo: 8, comb: 9, moving_delay: 13, dropouts: 8, clicks: 7, thumps: 6, hum: 8, alone("echo"): 9},
    **{alone("clip"): 4, folded: 2, overdrive: 2, megaphone: 1.5, dull: 3, telephone: 2, alone("crush"): 2.5},
    **{algorithmic_reverb: 5, room_alone: 5, alone("noise"): 2, alone("compress"): 1},
}
SCENES: dict[str, dict[Callable[[NotedPath], None], float]] = {
    "voice": {scenes.studio: 42, scenes.place: 15, scenes.noisy: 12, scenes.disturbed: 20}
    | {scenes.overloaded: 3, scenes.damaged: 8},
    "guitar": {scenes.rig: 34, scenes.pedal: 30, scenes.plugged_in: 10, scenes.distorted: 10}
    | {scenes.overloaded: 10, overdrive: 6},
}
