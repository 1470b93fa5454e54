"""What happens to real recordings, for training a restorer: studios, places, noise, faults, overload and guitar rigs.

These put measured material beside the synthetic effects. A scene is a signal path, as in `random_chain`.
"""

from collections.abc import Callable

import numpy as np

from loudar_jax.effects.ambience import taps, unit_rms, wind
from loudar_jax.effects.chains import random_chain
from loudar_jax.effects.distortion import coupling
from loudar_jax.effects.draws import log_uniform
from loudar_jax.effects.filters import Audio, butterworth, peak, run_sections
from loudar_jax.hybrid.pairs.path import KIND_OF_FAMILY, Path


def studio(path: Path) -> None:
    path.effect("gate", 0.05)
    path.band("high_pass", 0.3, 60, 200)
    path.effect("eq", 0.8, 0.8)
    path.effect("compress", 0.8, 0.9)
    path.effect("compress", 0.3, 0.6)
    path.effect("multiband", 0.15)
    path.effect("deess", 0.3)
    path.effect("saturate", 0.18, 0.6)
    path.effect("exciter", 0.35)
    path.effect("eq", 0.3, 0.5)
    path.brighten(0.75, 10)
    path.effect("double", 0.1)
    path.effect("echo", 0.3, 0.7)
    path.send(0.8)
    path.effect("compress", 0.12, 0.4)


def place(path: Path) -> None:
    if path.chance(0.35):  # through a public-address system
        path.effect("compress", 0.5)
        path.brighten(0.8, 16)
        path.send(0.3)
        path.colour(1, 7)
        path.band("high_pass", 0.5, 80, 400)
    path.room(0.93)
    path.noise(0.35, 15, 45)
    path.noise(0.58, -1, 22, company=0.7)
    path.brighten(0.3, 10)
    path.colour(0.55, 6)
    path.band("high_pass", 0.25, 50, 300)
    path.effect("compress", 0.2, 0.6)
    path.effect("clip", 0.07, 0.5)
    path.effect("lowpass", 0.1)
    path.lose_top(0.08)
    path.effect("codec", 0.08, 0.5)


def reverberant(path: Path) -> None:
    path.room(1)
    path.noise(0.15, 20, 45)


def noisy(path: Path) -> None:
    path.noise(1, 0, 36, company=0.35)
    path.effect("clip", 0.1, 0.6)
    path.effect("lowpass", 0.08)
    path.lose_top(0.08)


def disturbed(path: Path) -> None:
    """A close microphone, beside a desk, in the wind or among people."""
    rng, size = path.rng, (len(path.audio), path.rate)
    path.send(0.08)
    nuisance = rng.choice(["taps", "wind", "company"], p=[0.45, 0.25, 0.3])
    if nuisance == "company":
        path.noise(1, 3, 28, company=1)
    elif path.chance(1, "noise"):
        path.add("noise", (taps if nuisance == "taps" else wind)(rng, *size), rng.uniform(-26, 0))


def faulty(path: Path) -> None:
    rng, size = path.rng, (len(path.audio), path.rate)
    path.send(0.15)
    fault = rng.choice(["thumps", "clicks", "mains", "top"], p=[0.22, 0.24, 0.24, 0.3])
    if fault == "thumps":
        path.add("clicks", thumps(rng, *size), rng.uniform(-10, 20))
    elif fault == "clicks":
        path.add("clicks", clicks(rng, *size), rng.uniform(-20, 12))
    elif fault == "mains":
        path.add("hum", mains(rng, *size), rng.uniform(-50, -14))
    path.noise(0.15, 15, 45)
    path.lose_top(1 if fault == "top" else 0)


def overloaded(path: Path) -> None:
    path.overload(2, 30)
    path.effect("codec", 0.08, 0.3)


def damaged(path: Path) -> None:
    path.strength = 1 - 0.8 * path.strength**1.5  # mild damage comes up in the other scenes
    path.effect("crush" if path.rng.random() < 0.35 else "codec", 1)


def distorted(path: Path) -> None:
    path.overload(4, 50)


def pedal(path: Path) -> None:
    """A filter, a waveshaper and a tone control, with no loudspeaker."""
    rng, rate, clean = path.rng, path.rate, path.audio / peak(path.audio)
    path.noise(0.3, 50, 75)
    path.filter([coupling(rate, log_uniform(rng, 30, 1500))])
    path.colour(0.5, 5)
    path.overload(6, 55)
    beside = clean * float(rng.uniform(0, 1.5) * (rng.random() < 0.3))
    path.through("distortion", lambda audio: audio + beside)
    pole = float(np.exp(-2 * np.pi * log_uniform(rng, 500, 12_000) / rate))
    path.filter([[1 - pole, 0, 0, 1, -pole, 0], coupling(rate, log_uniform(rng, 10, 200))])
    path.colour(0.5, 4)
    path.band("low_pass", 0.3, 3000, 12_000)
    path.cabinet(0.15)


def rig(path: Path) -> None:
    path.noise(0.3, 55, 80)
    path.colour(0.4, 4)
    if path.chance(0.1):  # a pedal in front
        path.overload(0, 20)
    path.amplifier()
    path.colour(0.6, 4)
    path.send(0.15)
    path.noise(0.3, 35, 65)


def plugged_in(path: Path) -> None:
    """A DI through the plug-ins of a home studio."""
    path.effect("compress", 0.3, 0.7)
    path.effect("saturate", 0.4)
    path.effect("amp", 0.85)
    path.effect("eq", 0.3, 0.6)
    path.send(0.3)
    path.overloaded = "distortion" in path.held


def chain(instrument: str) -> Callable[[Path], None]:
    def scene(path: Path) -> None:
        wet, steps = random_chain(path.audio, path.rate, path.rng, path.exclude, instrument=instrument, untouched=0)
        if path.kept:
            for step in steps[:-1]:  # the last one only makes up the gain
                path.step(step)
        path.audio = wet
        path.held |= {KIND_OF_FAMILY[step["effect"]] for step in steps[:-1]}
        path.overloaded = any(step["effect"] in ("clip", "saturate") for step in steps)

    return scene


SCENES: dict[str, list[tuple[float, Callable[[Path], None]]]] = {
    "voice": [
        (0.34, studio),
        (0.12, place),
        (0.08, reverberant),
        (0.05, noisy),
        (0.11, disturbed),
        (0.06, faulty),
        (0.09, overloaded),
        (0.08, damaged),
        (0.07, chain("voice")),
    ],
    "guitar": [
        (0.36, rig),
        (0.2, pedal),
        (0.16, plugged_in),
        (0.16, distorted),
        (0.06, overloaded),
        (0.04, chain("guitar")),
        (0.02, faulty),
    ],
}


def _squashed(path: Path) -> None:
    path.strength = 1 - 0.6 * path.strength
    path.effect("compress", 1)
    path.effect("compress", 0.4)


def _equalised(path: Path) -> None:
    path.strength = 1 - 0.6 * path.strength
    path.effect("eq", 1)
    path.brighten(0.6, 14)


def _hummed(path: Path) -> None:
    path.add("hum", mains(path.rng, len(path.audio), path.rate), path.rng.uniform(-50, -14))


def _clicked(path: Path) -> None:
    path.add("clicks", clicks(path.rng, len(path.audio), path.rate), path.rng.uniform(-20, 12))


# How often each kind is the only one to be removed, and a scene that holds it.
ALONE: dict[str, tuple[float, Callable[[Path], None]]] = {
    "reverb": (4, lambda path: (path.send if path.rng.random() < 0.7 else path.room)(1)),
    "noise": (6, lambda path: path.noise(1, 5, 40, company=0.15)),
    "distortion": (1.5, overloaded),
    "dynamics": (3, _squashed),
    "tone": (3, _equalised),
    "hum": (0.3, _hummed),
    "clicks": (0.3, _clicked),
}


def thumps(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Plosives and knocks on the stand: decaying bursts of a low tone, or of low-passed noise."""
    result = np.zeros(samples, np.float32)
    for start in rng.integers(samples, size=rng.integers(1, 3 + 3 * samples // (2 * rate))):
        hertz, decay = rng.uniform(20, 95), rng.uniform(0.012, 0.09)
        seconds = np.arange(min(round(8 * decay * rate), samples - start)) / rate
        shape = np.sin(2 * np.pi * hertz * seconds * (1 - rng.uniform(0, 0.5) * seconds))
        if rng.random() < 0.45:
            noise = rng.standard_normal(len(seconds), np.float32)
            shape = unit_rms(run_sections(noise, butterworth(rate, "low_pass", 1.5 * hertz, 4)))
        swell = -np.expm1(-seconds / rng.uniform(1e-4, 5e-3))
        result[start : start + len(seconds)] += shape * swell * np.exp(-seconds / decay) * rng.uniform(0.3, 1)
    return result


def clicks(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Short bursts of noise, from a few scratches to a steady crackle."""
    result = np.zeros(samples, np.float32)
    for start in rng.integers(samples, size=round(2 ** rng.uniform(0, 6) * samples / rate)):
        length = min(round(2 ** rng.uniform(1, 6)), samples - start)
        burst = rng.standard_normal(length) * np.exp(-3 * np.arange(length) / length)
        result[start : start + length] += burst * 10 ** rng.uniform(-1.3, 0)
    return result


def mains(rng: np.random.Generator, samples: int, rate: int) -> Audio:
    """Harmonics of the mains: hum where they fall off quickly, and buzz where they do not."""
    period = round(rate / rng.choice([50, 60, 100, 120]))
    harmonics = np.arange(1, period // 2)
    weights = rng.normal(size=(len(harmonics), 2)) @ [1, 1j] * harmonics ** -rng.uniform(0.2, 1.8)
    cycle = np.fft.irfft(np.r_[0, weights * (harmonics < 2 ** rng.uniform(2, 8))], period)
    return np.resize(unit_rms(cycle.astype(np.float32)), samples)
