"""One pair: a dry excerpt, and what a scene, the repair of its peaks and EM made of it."""

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np

from loudar_jax.audio.samples import MAX_RAISE_DB, fit_length, resample
from loudar_jax.codecs import mel
from loudar_jax.effects.draws import weighted
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import Audio, amplitude
from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.hybrid.losses import Pair
from loudar_jax.hybrid.pairs.naturals import as_recorded
from loudar_jax.hybrid.pairs.path import Material, Path
from loudar_jax.hybrid.pairs.scenes import ALONE, SCENES, distorted, overloaded
from loudar_jax.hybrid.restorers.paper import Restorer
from loudar_jax.inverses.peaks.on_host import restore_peaks

LEAD_IN = mel.RATE  # degraded and then dropped, so that an example can begin inside the tail of earlier sound
_RATES = {48_000: 62, 44_100: 14, 32_000: 3, 24_000: 2, 22_050: 3, 16_000: 14, 11_025: 1, 8_000: 1}
WIDEBAND_RATE = 16_000  # hertz. Under it, a missing top is a fault: a file at a higher rate may hold the same audio.

# For a network that can be told what to keep.
_REQUESTS = {"all": 0.62, "one kind": 0.28, "finished": 0.05, "some": 0.05}  # what a user asks to have removed


@dataclass(frozen=True, kw_only=True)
class PairMaker:
    """A source of batches of `Pair`s."""

    draw_dry: Callable[[np.random.Generator, int], Audio]  # of so many samples
    draw_recorded: Callable[[np.random.Generator, int], Sequence[Audio]] | None = None  # from a paired corpus
    material: Material
    frames: int
    instrument: str
    exclude: Collection[str]
    untouched: float  # the share that is left dry
    repaired: float  # of the overloaded ones, the share whose peaks are repaired, as they will be when restoring
    sampled: float = 0.0  # the share that comes with the sampler's estimate, which costs ten training steps each
    blind: Restorer | None = None
    selective: bool = False  # the network can be told what to keep
    workers: int = 1

    @property
    def samples(self) -> int:
        return mel.MelCodec().samples_for(self.frames)

    def __call__(self, rngs: Sequence[np.random.Generator]) -> Pair:
        with ThreadPoolExecutor(self.workers) as pool:
            return Pair(*map(np.stack, zip(*pool.map(self.pair, rngs), strict=True)))

    def pair(self, rng: np.random.Generator) -> Pair:
        rate = weighted(rng, _RATES)
        if self.draw_recorded:
            dry, path = self._from_recorded(rng, *self.draw_recorded(rng, self.samples + LEAD_IN))
        else:
            dry, path = self._from_a_scene(rng, rate)
        whole, lead_in = resample(path.audio, path.rate, rate), LEAD_IN * rate // mel.RATE
        wet = whole[lead_in:]
        declips = path.overloaded and "distortion" not in path.kept and rng.random() < self.repaired
        fixed = restore_peaks(wet, rate) if declips else wet
        # The performer stays as loud as in the recording, whose level is the only one known when restoring.
        loudness = path.voiced_share * whole.std() / (path.wanted.std() + 1e-9)
        loudness *= (fixed.std() + 1e-9) / (wet.std() + 1e-9)
        if path.audio is path.wanted:
            loudness = 1.0
        target_rate = rate if rate >= WIDEBAND_RATE or "tone" in path.kept else mel.RATE
        target = resample(path.wanted * loudness, mel.RATE, target_rate)[LEAD_IN * target_rate // mel.RATE :]
        take_level = loud_level(whole, rate) * max(1, 1 / loud_level(dry, mel.RATE))  # a dry take's own is one
        level = max(loud_level(fixed, rate), amplitude(-MAX_RAISE_DB) * take_level)
        gain = amplitude(-max(0, rng.uniform(-10, 6))) / level

        def example(audio: Audio, rate: int = rate) -> Audio:
            return fit_length(resample(audio * gain, rate if audio.any() else mel.RATE, mel.RATE), self.samples)

        recording, blind_change = example(fixed), np.zeros((self.frames, mel.BANDS), np.float32)
        if self.blind and rng.random() < self.sampled:
            blind_change = np.asarray(_blind_change(self.blind, recording, np.uint32(rng.integers(2**32))))
        kept = np.isin(EFFECT_KINDS, list(path.kept)).astype(np.float32)
        return Pair(example(target, target_rate), recording, example(fixed - wet), blind_change, kept)

    def _excerpt(self, rng: np.random.Generator) -> Audio:
        return self.draw_dry(rng, self.samples + LEAD_IN)

    def _path(self, audio: Audio, rng: np.random.Generator) -> Path:
        material = self.material.for_one_example(rng)
        return Path(audio, mel.RATE, rng, material, self.exclude, lambda: self._excerpt(rng), rng.random())

    def _from_recorded(self, rng: np.random.Generator, dry: Audio, wet: Audio) -> tuple[Audio, Path]:
        path = self._path(wet, rng)
        path.wanted, path.overloaded = dry, True  # it may be
        return dry, path

    def _from_a_scene(self, rng: np.random.Generator, rate: int) -> tuple[Audio, Path]:
        dry = as_recorded(self._excerpt(rng), mel.RATE, rng, self.material, self.instrument == "voice")
        path = self._path(dry, rng)
        request = weighted(rng, _REQUESTS) if self.selective else "all"
        alone = weighted(rng, {kind: share for kind, (share, _) in ALONE.items()})
        path.kept = {
            "all": set(),
            "one kind": set(EFFECT_KINDS) - {alone},
            "finished": {"tone", "dynamics"},
            "some": {kind for kind in EFFECT_KINDS if rng.random() < 0.45},
        }[request]
        if rng.random() >= {"all": self.untouched, "one kind": 0.7}.get(request, 0):
            scene = weighted(rng, {scene: share for share, scene in SCENES[self.instrument]})
            # Half of the recordings at a low rate were also overloaded at it, and so hold its aliases.
            if scene in (overloaded, distorted) and not path.kept and rng.random() < 0.5:
                path.audio, path.rate = resample(dry, mel.RATE, rate), rate
            scene(path)
        if request == "one kind":
            # Recorded noises hum and crackle. A network that is seldom told to keep those faults takes them for noise.
            for kind, (_, holding) in ALONE.items():
                if kind != alone and rng.random() < (0.4 if kind in ("hum", "clicks") else 0.1):
                    holding(path)
            # Whoever asks for one kind has mostly heard it. A network that doubts this leaves tone and dynamics alone.
            if alone not in path.held and rng.random() < 0.7:
                ALONE[alone][1](path)
        return dry, path


@jax.jit
def _blind_change(blind: Restorer, recording: jax.Array, seed: jax.Array) -> jax.Array:
    codec = mel.MelCodec()
    z_y = codec.to_latent(codec.band_power(recording))
    return blind.estimate(jax.random.key(seed), z_y).z0 - z_y
