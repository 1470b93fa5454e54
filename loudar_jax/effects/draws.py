"""Random settings for each effect, from barely there (strength 0) to heavy (strength 1).

The ranges are round numbers that cover ordinary practice. None comes from a preset, a measurement or a test set.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from loudar_jax.effects.distortion import CURVES
from loudar_jax.settings import Settings, T


def _rounded(value: float) -> float:
    """Round to four digits for a readable manifest. The rounded value is the one applied."""
    return float(f"{value:.4g}")


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def any_of(rng: np.random.Generator, options: Sequence[T]) -> T:
    return options[int(rng.integers(len(options)))]


def weighted(rng: np.random.Generator, weights: Mapping[T, float]) -> T:
    edges = np.cumsum(list(weights.values()))
    return list(weights)[np.searchsorted(edges, rng.random() * edges[-1])]


@dataclass(frozen=True)
class Dice:
    rng: np.random.Generator
    strength: float
    peak_db: float = 0.0  # of the audio that the effect will get

    def between(self, low: float, high: float) -> float:
        return _rounded(self.rng.uniform(low, high))

    def log_between(self, low: float, high: float) -> float:
        return _rounded(log_uniform(self.rng, low, high))

    def scaled(self, light: float, heavy: float, spread: float = 0.0) -> float:
        """The value for this strength, give or take `spread` of the range."""
        share = min(max(self.strength + self.rng.uniform(-spread, spread), 0), 1)
        return _rounded(light + (heavy - light) * share)

    def log_scaled(self, light: float, heavy: float, spread: float = 0.0) -> float:
        return _rounded(math.exp(self.scaled(math.log(light), math.log(heavy), spread)))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, *options: Any) -> Any:
        return any_of(self.rng, options)

    def seed(self) -> int:
        return int(self.rng.integers(2**31))


def eq(dice: Dice) -> Settings:
    most = dice.scaled(1.5, 15)
    # Engineers mostly cut the lows and the mud, and lift presence and air. The rest of the time anything goes.
    lean = 0.3 if dice.chance(0.65) else 1.0

    def band(type: str, freq_hz: float, q: float, direction: int) -> Settings:
        return {"type": type, "freq_hz": freq_hz, "q": q, "gain_db": direction * dice.between(-lean * most, most)}

    low_cut, high_cut = dice.log_between(35, dice.log_scaled(100, 450)), dice.log_between(dice.scaled(16e3, 5e3), 2e4)
    candidates = [
        (0.6, {"type": "high_pass", "freq_hz": low_cut, "q": dice.log_between(0.5, 1.3)}),
        (0.4, band("low_shelf", dice.log_between(80, 400), 0.707, -1)),
        (0.5, band("peak", dice.log_between(150, 900), dice.log_between(0.5, 3), -1)),
        (0.5, band("peak", dice.log_between(1200, 7000), dice.log_between(0.4, 2.5), 1)),
        (0.35, band("peak", dice.log_between(100, 14000), dice.log_between(0.4, 8), dice.pick(-1, 1))),
        (0.65, band("high_shelf", dice.log_between(1500, 12000), 0.707, 1)),
        (0.12, {"type": "low_pass", "freq_hz": high_cut, "q": dice.log_between(0.5, 1.2)}),
    ]
    return {"bands": [band for chance, band in candidates if dice.chance(chance)] or [dice.pick(*candidates)[1]]}


def compress(dice: Dice) -> Settings:
    if dice.chance(0.2):  # a limiter
        ratio, attack_ms, release_ms = 20.0, dice.log_between(0.1, 1), dice.log_between(15, 150)
        threshold_db = dice.scaled(1, -14, 0.2)
    else:
        ratio, attack_ms = dice.log_scaled(1.6, 10, 0.3), dice.log_between(0.3, 40)
        threshold_db, release_ms = dice.scaled(-4, -30, 0.2), dice.log_between(30, 800)
    mix = dice.between(0.3, 0.9) if dice.chance(0.2) else 1.0
    return {"threshold_db": threshold_db, "ratio": ratio, "attack_ms": attack_ms, "release_ms": release_ms, "mix": mix}


def multiband(dice: Dice) -> Settings:
    return {
        "low_hz": dice.log_between(150, 700),
        "high_hz": dice.log_between(1500, 7000),
        "thresholds_db": [dice.scaled(-2, -24, 0.35) for _ in range(3)],
        "ratio": dice.log_scaled(1.5, 6, 0.3),
        "attack_ms": dice.log_between(1, 30),
        "release_ms": dice.log_between(40, 300),
    }


def deess(dice: Dice) -> Settings:
    return {
        "freq_hz": dice.log_between(3500, 8000),
        "threshold_db": dice.scaled(4, -10, 0.2),
        "ratio": dice.log_between(2, 8),
        "release_ms": dice.log_between(15, 100),
    }


def gate(dice: Dice) -> Settings:
    return {
        "threshold_db": dice.scaled(-48, -26, 0.2),
        "ratio": dice.log_between(1.3, 5),
        "range_db": dice.scaled(5, 30, 0.3),
        "release_ms": dice.log_between(30, 300),
    }


def _waveshaper(dice: Dice, light_db: float, heavy_db: float) -> Settings:
    bias = dice.between(-0.5, 0.5) if dice.chance(0.6) else 0.0
    return {"curve": dice.pick(*CURVES), "drive_db": dice.scaled(light_db, heavy_db, 0.1), "bias": bias}


def saturate(dice: Dice) -> Settings:
    return {**_waveshaper(dice, -4, 22), "mix": dice.between(0.15, 0.9) if dice.chance(0.4) else 1.0}


def amp(dice: Dice) -> Settings:
    shaper = _waveshaper(dice, -4, 54)
    tone_db = dice.scaled(4, 9)
    return {
        "tight_hz": dice.log_between(30, dice.log_scaled(200, 900)),
        "boost_hz": dice.log_between(500, 4000),
        "boost_db": dice.between(-2, 12),
        **shaper,
        "stages": 2 if shaper["drive_db"] > 12 and dice.chance(0.5) else 1,
        "bass_db": dice.between(-0.6 * tone_db, 1.2 * tone_db),
        "mid_hz": dice.log_between(300, 1200),
        "mid_db": dice.between(-1.4 * tone_db, 0.5 * tone_db),
        "treble_db": dice.between(-0.6 * tone_db, 1.3 * tone_db),
        "cabinet_low_hz": dice.log_between(55, 140),
        "cabinet_high_hz": dice.log_between(3500, 7500),
        "ripple_db": dice.between(1.5, 5),
        "seed": dice.seed(),
        "tilt_db": dice.between(-10, 1) if dice.chance(0.55) else 0.0,
        "reflection_ms": dice.log_between(0.1, 2),
        "mix": dice.between(0.3, 0.95) if dice.chance(0.4) else 0.0,
    }


# decay_s, predelay_ms, build_ms, damping_hz, and the most energy in early reflections
_SPACES = {
    "small room": ((0.12, 0.6), (1, 12), (1, 8), (3000, 16000), 0.7),
    "live room": ((0.4, 1.4), (3, 30), (2, 20), (2500, 14000), 0.5),
    "hall": ((1.1, 4.5), (8, 100), (8, 70), (2000, 10000), 0.3),
    "plate": ((0.8, 3.5), (1, 120), (1, 10), (5000, 20000), 0.0),
}


def room(dice: Dice) -> Settings:
    decay, predelay, build, damping, early = dice.pick(*_SPACES.values())
    filtered = dice.chance(0.5)  # as the return of a send usually is, and a real room is not
    return {
        "level_db": dice.scaled(-24, 12, 0.1) if decay[1] < 2 else dice.scaled(-26, 8, 0.1),
        "decay_s": dice.log_between(*decay),
        "bass_ratio": dice.log_between(0.6, 1.6),
        "damping_hz": dice.log_between(*damping),
        "predelay_ms": dice.log_between(*predelay),
        "build_ms": dice.log_between(*build),
        "early": dice.between(0, early),
        "low_cut_hz": dice.log_between(100, 600) if filtered else dice.log_between(30, 120),
        "high_cut_hz": dice.log_between(2500, 14000) if filtered else dice.log_between(6000, 22000),
        "ripple_db": dice.between(0, 3.5),
        "seed": dice.seed(),
    }


def echo(dice: Dice) -> Settings:
    slap = dice.chance(0.25)
    return {
        "level_db": dice.scaled(-28, 0, 0.1),
        "delay_ms": dice.between(45, 150) if slap else dice.log_between(120, 800),
        "feedback": dice.between(0, 0.25 if slap else 0.7),
        "low_cut_hz": dice.log_between(20, 500),
        "high_cut_hz": dice.log_between(1800, 20000),
    }


def double(dice: Dice) -> Settings:
    return {
        "level_db": dice.scaled(-20, -1, 0.1),
        "delay_ms": dice.log_between(7, 40),
        "cents": dice.between(3, 18),
        "speed_hz": dice.log_between(0.15, 2.5),
        "voices": dice.pick(1, 2),
        "seed": dice.seed(),
    }


def clip(dice: Dice) -> Settings:
    return {"threshold_db": _rounded(dice.peak_db - dice.scaled(1, 28))}


def crush(dice: Dice) -> Settings:
    return {"bit_depth": _rounded(dice.scaled(10, 2) - dice.peak_db / 6.02)}


def noise(dice: Dice) -> Settings:
    return {
        "snr_db": dice.scaled(60, 12),
        "tilt_db": dice.between(-6, 1),
        "hum": dice.between(0.2, 0.95) if dice.chance(0.2) else 0.0,
        "mains_hz": dice.pick(50.0, 60.0),
        "seed": dice.seed(),
    }


def lowpass(dice: Dice) -> Settings:
    return {"cutoff_hz": dice.log_scaled(15000, 2000, 0.1), "order": dice.pick(2, 4, 8, 12)}


def codec(dice: Dice) -> Settings:
    reach = dice.scaled(0, 1, 0.3)
    telephone = reach > 0.45
    return {
        "bandwidth_hz": 4000.0 if telephone else 6000.0 if reach > 0.35 else 8000.0 if reach > 0.15 else 12000.0,
        "snr_db": dice.scaled(24, 7, 0.3),
        "droop_db": dice.between(0, 15 if telephone else 4),
        "frame_ms": dice.between(10, 40),
        "holes": dice.chance(0.15 if telephone else 0.6),
        "alias": telephone and dice.chance(0.5),
        "seed": dice.seed(),
    }
