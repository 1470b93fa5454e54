"""A signal path under way, and the stages that a scene can switch into it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.samples import fit_length, resample
from loudar_jax.effects import ambience, damage
from loudar_jax.effects.capture import play
from loudar_jax.effects.chains import FAMILIES, apply_steps, draw_step
from loudar_jax.effects.distortion import CURVES, coupling
from loudar_jax.effects.draws import Dice, any_of, log_uniform
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, amplitude, biquad, butterworth, convolve, peak, run_sections
from loudar_jax.effects.nam_file import Capture
from loudar_jax.settings import Settings

DEVICE_SHARE = 0.5  # of the examples, those whose effects are real devices wherever there is one

_SHAPES: list[Callable[[Audio], Audio]] = [
    *CURVES.values(),
    np.arctan,
    lambda x: np.clip(x, -1, 1),
    lambda x: np.clip(x, -1, 1),
    lambda x: (lambda u: u - u * u * u / 6.75)(np.clip(x, -1.5, 1.5)),
]

KIND_OF_FAMILY = {
    **dict.fromkeys(("eq", "exciter", "lowpass"), "tone"),
    **dict.fromkeys(("compress", "multiband", "deess", "gate"), "dynamics"),
    **dict.fromkeys(("saturate", "amp", "clip", "crush", "codec"), "distortion"),
    **{"double": "modulation", "echo": "echo", "room": "reverb", "noise": "noise"},
}


class Room(NamedTuple):
    """A response that starts at its direct sound, with its broad colour taken off."""

    direct: np.ndarray
    tail: np.ndarray  # zero where the direct sound is


class Device(NamedTuple):
    """A real plug-in or codec, which takes the place of the synthetic effect of its family."""

    family: str  # a key of KIND_OF_FAMILY. A room gives its reverb alone.
    play: Callable[[Audio, int, Dice], Audio]  # mono and its rate, to as many samples and in time with them


@dataclass(frozen=True)
class Material:
    rooms: Sequence[Room] = ()
    cabinets: Sequence[np.ndarray] = ()
    noises: Sequence[np.ndarray] = ()
    captures: Sequence[Capture] = ()
    devices: Sequence[Device] = ()

    def for_one_example(self, rng: np.random.Generator) -> "Material":
        return self if rng.random() < DEVICE_SHARE else replace(self, devices=())


def _colour(rate: int, rng: np.random.Generator, spread_db: float) -> Sequence[Sequence[float]]:
    """The peaks and dips of some loudspeaker or microphone."""
    centres = np.geomspace(120, 9000, 5) * np.exp(rng.normal(0, 0.35, 5))
    return [biquad(rate, "peak", f, log_uniform(rng, 0.5, 2.5), rng.normal(0, spread_db)) for f in centres]


def coloured(audio: Audio, rate: int, rng: np.random.Generator, spread_db: float) -> Audio:
    return run_sections(audio, _colour(rate, rng, spread_db))


def background(rng: np.random.Generator, samples: int, rate: int, material: Material, steady: bool = False) -> Audio:
    """One source of noise, at unit RMS."""
    choice = rng.random()
    if material.noises and choice < 0.5:
        noise, speed = any_of(rng, material.noises), log_uniform(rng, 0.6, 1.6)
        looped = np.resize(np.roll(np.r_[noise, noise[::-1]], rng.integers(2 * len(noise))), int(samples * speed) + 2)
        return ambience.unit_rms(coloured(fit_length(resample(looped, rate * speed, rate), samples), rate, rng, 5))
    if steady or choice < 0.6:
        settings = {"snr_db": 0.0, "tilt_db": rng.uniform(-7, 1), "hum": 0.8 * (rng.random() < 0.15), "mains_hz": 50.0}
        ones = np.ones(samples, np.float32)
        return damage.noise(ones, rate, **settings, seed=int(rng.integers(2**31))) - ones
    return any_of(rng, (ambience.swell, ambience.clatter, ambience.wind))(rng, samples, rate)


@dataclass
class Path:
    """A dry excerpt on its way to becoming a recording."""

    audio: Audio
    rate: int
    rng: np.random.Generator
    material: Material
    exclude: Collection[str]
    others: Callable[[], Audio]  # another excerpt of the corpus
    strength: float
    kept: Collection[str] = ()  # the kinds of effect that the restorer is told to leave
    held: set[str] = field(default_factory=set)  # the kinds that the audio has been through
    wanted: Audio = field(init=False)  # the dry excerpt with those effects alone
    overloaded: bool = False  # a waveshaper was used, so that the repair of peaks has work to do
    voiced_share: float = 1.0  # the performer's amplitude, over that of the whole

    def __post_init__(self) -> None:
        self.wanted = self.audio

    def through(self, kind: str, effect: Callable[[Audio], Audio]) -> None:
        before, self.audio = self.audio, effect(self.audio)
        self.held.add(kind)
        if kind in self.kept and self.wanted is before:
            self.wanted = self.audio
        elif kind in self.kept:  # at the same level, as that drives some effects
            self.wanted = effect(self.wanted * (before.std() / (self.wanted.std() + 1e-12)))

    def filter(self, sections: Sequence[Sequence[float]]) -> None:
        self.through("tone", lambda audio: run_sections(audio, sections))

    def step(self, step: Settings) -> None:
        self.through(KIND_OF_FAMILY[step["effect"]], partial(apply_steps, rate=self.rate, steps=[step]))
        self.overloaded |= step["effect"] in ("clip", "saturate")

    def add(self, kind: str, sound: Audio, level_db: float) -> None:
        """Mix in `sound`, at `level_db` relative to the take's loudest 400 ms."""
        before, sound = self.audio.std(), sound * (loud_level(self.audio, self.rate) * amplitude(level_db))
        self.through(kind, lambda audio: audio + sound)
        if kind not in self.kept:
            self.voiced_share *= float(before / (self.audio.std() + 1e-12))

    def chance(self, probability: float, family: str = "") -> bool:
        return self.rng.random() < probability and family not in self.exclude

    def effect(self, family: str, probability: float, most: float = 1.0) -> None:
        """Switch in a device of this family, or else its synthetic effect. An exciter has only devices."""
        if not self.chance(probability, family):
            return
        own = most * (1 - abs(1 - abs(self.strength + self.rng.uniform(-0.3, 0.3))))
        if family != "room" and (device := self._device(family, own)):
            self.through(KIND_OF_FAMILY[family], device)
            self.overloaded |= family == "saturate"
        elif family in FAMILIES:
            self.step(draw_step(family, self.audio, self.rng, own))

    def _device(self, family: str, strength: float) -> Callable[[Audio], Audio] | None:
        """One of this family's devices, with the same settings whenever it is called."""
        if not (devices := [device for device in self.material.devices if device.family == family]):
            return None
        device, seed = any_of(self.rng, devices), self.rng.integers(2**31)
        return lambda audio: device.play(audio, self.rate, Dice(np.random.default_rng(seed), strength))

    def colour(self, probability: float, most_db: float) -> None:
        if self.chance(probability, "eq"):
            self.filter(_colour(self.rate, self.rng, self.rng.uniform(0.2, 1) * most_db))

    def brighten(self, probability: float, most_db: float) -> None:
        """Add a broad high shelf, as engineers do to a close microphone, and as distance does."""
        if self.chance(probability, "eq"):
            gain_db = most_db * self.rng.random() * (0.4 + 0.6 * self.strength)
            self.filter([biquad(self.rate, "high_shelf", log_uniform(self.rng, 350, 6000), 0.5, gain_db)])

    def band(self, type: str, probability: float, low_hz: float, high_hz: float) -> None:
        if self.chance(probability, "eq"):
            order = int(self.rng.choice([2, 2, 4]))
            self.filter(butterworth(self.rate, type, log_uniform(self.rng, low_hz, high_hz), order))

    def lose_top(self, probability: float) -> None:
        """Resample to a low rate and back, which removes the treble."""
        if self.chance(probability, "lowpass"):
            rate, low = self.rate, round(log_uniform(self.rng, 5000, 13_000), -2)
            self.through("tone", lambda audio: fit_length(resample(resample(audio, rate, low), low, rate), len(audio)))

    def _tail(self) -> tuple[Audio, Audio]:
        direct, tail = any_of(self.rng, self.material.rooms)
        tail = resample(tail, self.rate, self.rate * log_uniform(self.rng, 0.7, 1.3))
        tail = tail * np.exp(np.arange(len(tail), dtype=np.float32) * (-max(0, self.rng.uniform(-4, 5)) / self.rate))
        tail = run_sections(tail, [biquad(self.rate, "high_shelf", 4000, gain_db=self.rng.uniform(-14, 0))])
        return direct, tail / (np.linalg.norm(tail) + 1e-9)

    def send(self, probability: float) -> None:
        """Reverb as an engineer adds it: late, filtered, and well under the voice."""
        if not self.chance(probability, "room"):
            return
        rng, samples, reverb = self.rng, len(self.audio), self._device("room", self.strength)
        if not reverb and (not self.material.rooms or rng.random() < 0.4):
            self.effect("room", 1, 0.75)
            return
        unit = reverb or partial(convolve, response=self._tail()[1])
        low_cut, level = butterworth(self.rate, "high_pass", log_uniform(rng, 40, 500)), amplitude(rng.uniform(-22, 0))
        # Many reverbs modulate their tails, which a delay that wanders by a fraction of a millisecond imitates.
        wobble = ambience.wander(rng, samples, int(rng.integers(8, 40))) * max(0, rng.uniform(-1e-3, 6e-4))
        places = np.arange(samples) - (log_uniform(rng, 0.002, 0.08) + wobble) * self.rate

        def sent(audio: Audio) -> Audio:
            tail = run_sections(np.interp(places, np.arange(samples), unit(audio), left=0), low_cut)
            return audio + ambience.unit_rms(tail) * (audio.std() * level)

        self.through("reverb", sent)

    def room(self, probability: float) -> None:
        if not self.material.rooms or self.rng.random() < 0.2:
            self.effect("room", probability)
        elif self.chance(probability, "room"):
            direct, tail = self._tail()
            response = tail * amplitude(self.rng.uniform(-12, 14))
            direct = direct[: len(response)] if self.rng.random() < 0.5 else np.ones(1, np.float32)
            response[: len(direct)] += direct / (np.linalg.norm(direct) + 1e-9)
            self.through("reverb", lambda audio: convolve(audio, response))

    def noise(self, probability: float, lowest_db: float, highest_db: float, company: float = 0.0) -> None:
        """Add background noise. `company` is the chance of a crowd or a band among its sources."""
        if not self.chance(probability, "noise"):
            return
        rng, samples = self.rng, len(self.audio)
        noise = background(rng, samples, self.rate, self.material)
        if rng.random() < 0.4:
            noise += background(rng, samples, self.rate, self.material) * amplitude(rng.uniform(-12, 0))
        if rng.random() < company:
            noise = noise * amplitude(rng.uniform(-20, 0)) + self._company()
        self.add("noise", ambience.unit_rms(noise), -rng.uniform(lowest_db, highest_db))

    def _company(self) -> Audio:
        rng, samples = self.rng, len(self.audio)
        if rng.random() < 0.55:  # chatter, from a few talkers to a crowd
            voices = [ambience.unit_rms(self.others()) for _ in range(3)]
            talkers = (voices[k % 3][:: 1 if k < 6 else -1] for k in range(rng.integers(4, 13)))
            sound = np.sum([np.roll(talker, rng.integers(samples)) for talker in talkers], 0)
        else:
            sound = ambience.band(rng, samples, self.rate)
        if self.material.rooms and rng.random() < 0.7:
            sound = convolve(sound, self._tail()[1]) + sound * max(0, rng.uniform(-1, 2))
        return ambience.unit_rms(coloured(sound, self.rate, rng, 4))

    def overload(self, lightest_db: float, heaviest_db: float) -> None:
        """A waveshaper: hard or soft, maybe lopsided, maybe with some of the input beside it."""
        if not self.chance(1, "clip"):
            return
        rng = self.rng
        shape, bias = any_of(rng, _SHAPES), np.float32(rng.uniform(-0.4, 0.4) * (rng.random() < 0.35))
        drive, capacitor = (
            amplitude(rng.uniform(lightest_db, heaviest_db)),
            coupling(self.rate, log_uniform(rng, 3, 40)),
        )
        beside = float(rng.uniform(0.05, 1) * (rng.random() < 0.25))

        def shaper(audio: Audio) -> Audio:
            dry = audio / peak(audio)
            shaped = shape(dry * drive + bias) - shape(np.array(bias))
            return (run_sections(shaped, [capacitor]) if bias else shaped) + dry * beside

        self.through("distortion", shaper)
        self.overloaded = True

    def amplifier(self) -> None:
        """Play through a captured amplifier, or else the synthetic one."""
        self.overloaded = True
        if not self.material.captures or self.rng.random() < 0.35:
            self.effect("amp", 1)
            self.cabinet(0.5 * bool(self.material.devices))  # the synthetic one has its own
        elif self.chance(1, "amp"):
            # A DI's loudest 400 ms are at one here. Interfaces are set for about −20 dBFS.
            drive, capture = amplitude(self.rng.uniform(-42, -10)), any_of(self.rng, self.material.captures)

            def captured(audio: Audio) -> Audio:
                played = play(capture, audio * drive, self.rate)
                return run_sections(played - played[0], [coupling(self.rate, 10)])

            self.through("distortion", captured)
            self.cabinet(0.55)

    def cabinet(self, probability: float) -> None:
        if self.material.cabinets and self.chance(probability, "amp"):
            response = any_of(self.rng, self.material.cabinets)
            response = resample(response, self.rate, self.rate * log_uniform(self.rng, 0.85, 1.2))
            self.through("tone", lambda audio: convolve(audio, response))
