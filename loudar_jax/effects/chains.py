"""Random chains of effects, cheap enough to make training pairs as they are needed.

A chain is a list of steps such as `{"effect": "clip", "threshold_db": -12.0}`: plain JSON that `apply_steps` replays.
"""

import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from loudar_jax.effects import damage, distortion, draws, dynamics, filters, recorded, space
from loudar_jax.effects.draws import weighted
from loudar_jax.effects.filters import Audio
from loudar_jax.errors import UsageError
from loudar_jax.settings import Settings


class Family(NamedTuple):
    apply: Callable[..., Audio]  # (mono float32, rate, **settings) -> mono float32, as long and not delayed
    draw: Callable[[draws.Dice], Settings]


EFFECTS = {
    "eq": Family(filters.equalise, draws.eq),
    "compress": Family(dynamics.compress, draws.compress),
    "multiband": Family(dynamics.multiband, draws.multiband),
    "deess": Family(dynamics.deess, draws.deess),
    "gate": Family(dynamics.gate, draws.gate),
    "saturate": Family(distortion.saturate, draws.saturate),
    "amp": Family(distortion.amp, draws.amp),
    "double": Family(space.double, draws.double),
    "echo": Family(space.echo, draws.echo),
    "room": Family(space.room, draws.room),
    "noise": Family(damage.noise, draws.noise),
    "clip": Family(damage.clip, draws.clip),
    "crush": Family(damage.crush, draws.crush),
    "lowpass": Family(filters.lowpass, draws.lowpass),
    "codec": Family(damage.codec, draws.codec),
}
FAMILIES = tuple(EFFECTS)
UNTOUCHED = 0.1

# A scene is a signal path: its effects in order, each with the chance that it is switched in.
_SCENES = {
    "studio": [
        ("gate", 0.06),
        ("eq", 0.8),
        ("compress", 0.75),
        ("compress", 0.3),
        ("multiband", 0.15),
        ("deess", 0.3),
        ("saturate", 0.25),
        ("eq", 0.25),
        ("double", 0.12),
        ("echo", 0.35),
        ("room", 0.7),
        ("compress", 0.1),
    ],
    "location": [("room", 0.9), ("eq", 0.3), ("noise", 0.3), ("compress", 0.1), ("clip", 0.05), ("codec", 0.05)],
    "damage": [("eq", 0.12), ("noise", 0.15), ("clip", 0.3), ("lowpass", 0.12), ("crush", 0.25), ("codec", 0.3)],
    "rig": [
        ("noise", 0.12),
        ("compress", 0.12),
        ("saturate", 0.1),
        ("amp", 1.0),
        ("eq", 0.15),
        ("double", 0.05),
        ("echo", 0.12),
        ("room", 0.25),
    ],
}
# One effect alone. Those that people do meet alone come up more often.
_ALONE = dict.fromkeys(FAMILIES, 1.0) | {"room": 5.0, "echo": 4.0, "clip": 2.0, "crush": 2.0, "codec": 5.0}
_ALONE |= {"gate": 0.3, "amp": 0.3}
INSTRUMENTS = {
    "voice": {"studio": 0.42, "location": 0.12, "damage": 0.16, "rig": 0.01, "alone": 0.29},
    "guitar": {"studio": 0.05, "location": 0.02, "damage": 0.03, "rig": 0.8, "alone": 0.1},
}


def random_chain(
    mono: Audio,
    rate: int,
    rng: np.random.Generator,
    exclude: Collection[str] = (),
    *,
    instrument: str = "voice",
    untouched: float = UNTOUCHED,
    strength: float | None = None,
) -> tuple[Audio, list[Settings]]:
    """Draw a chain and apply it. Returns float32 audio, as long and as loud as `mono` and aligned, and the steps.

    No family in `exclude` is drawn. The share `untouched` of calls gives a copy and no steps. `strength` runs from 0
    to 1, and is drawn evenly unless given; each effect's own strength scatters around it.
    """
    check_chain(exclude, instrument)
    wet = dry = np.array(mono, np.float32)
    if rng.random() < untouched or not len(dry) or set(exclude) >= set(FAMILIES):
        return wet, []
    overall = rng.random() if strength is None else strength
    steps = []
    for family in _draw_families(rng, exclude, instrument):
        # Reflected at the ends, so that strengths stay evenly spread.
        own = 1 - abs(1 - abs(overall + rng.uniform(-0.25, 0.25)))
        steps.append(draw_step(family, wet, rng, own))
        wet = apply_steps(wet, rate, steps[-1:])
    makeup_db = 20 * math.log10(dynamics.loud_level(dry, rate) / dynamics.loud_level(wet, rate))
    steps.append({"effect": "gain", "gain_db": round(makeup_db, 2)})
    return apply_steps(wet, rate, steps[-1:]), steps


def check_chain(exclude: Collection[str], instrument: str) -> None:
    for name in exclude:
        if name not in FAMILIES:
            raise UsageError(f"{name}: no such effect family to exclude. The families are: {', '.join(FAMILIES)}.")
    if instrument not in INSTRUMENTS:
        raise UsageError(f"{instrument}: no chains for such an instrument. Choose {' or '.join(INSTRUMENTS)}.")


def _draw_families(rng: np.random.Generator, exclude: Collection[str], instrument: str) -> list[str]:
    while True:
        scene = weighted(rng, INSTRUMENTS[instrument])
        path = [(weighted(rng, _ALONE), 1.0)] if scene == "alone" else _SCENES[scene]
        if families := [family for family, chance in path if rng.random() < chance and family not in exclude]:
            return families


def draw_step(family: str, audio: Audio, rng: np.random.Generator, strength: float) -> Settings:
    """Random settings of one family, for this audio."""
    dice = draws.Dice(rng, strength, peak_db=20 * math.log10(filters.peak(audio)))
    return {"effect": family, **EFFECTS[family].draw(dice)}


_EACH_CHANNEL: dict[str, Callable[..., Audio]] = {name: family.apply for name, family in EFFECTS.items()}
_EACH_CHANNEL.update(gain=dynamics.gain, gsm=damage.gsm)
_STEPS: dict[str, Callable[..., Audio]] = {
    **_EACH_CHANNEL,
    "response": recorded.response_step,
    "capture": recorded.capture_step,
    "diffvox": recorded.diffvox_step,
}


def apply_steps(mono: Audio, rate: int, steps: Iterable[Mapping[str, Any]]) -> Audio:
    """Run steps that `random_chain` returned or a manifest records, on (samples,) or (samples, channels).

    The result is float32 and of the same shape, except that a `diffvox` step mixes down and gives (samples, 2).
    """
    audio = np.asarray(mono, np.float32)
    if audio.ndim not in (1, 2):
        raise UsageError(f"audio of shape {audio.shape}: expected (samples,) or (samples, channels).")
    for step in steps:
        name, settings = _checked(step)
        columns = audio[:, None] if audio.ndim == 1 else audio
        if name in _EACH_CHANNEL:
            wet = np.stack([_STEPS[name](np.ascontiguousarray(one), rate, **settings) for one in columns.T], axis=1)
        else:
            wet = _STEPS[name](columns, rate, **settings)
        audio = wet[:, 0] if audio.ndim == wet.shape[1] == 1 else wet
    return audio


def _checked(step: Mapping[str, Any]) -> tuple[str, Settings]:
    if not isinstance(step, Mapping) or not isinstance(step.get("effect"), str):
        raise UsageError(f'{step!r}: is not a step. Give a list such as [{{"effect": "clip", "threshold_db": -12}}].')
    name, settings = step["effect"], {key: value for key, value in step.items() if key != "effect"}
    if name not in _STEPS:
        raise UsageError(f"{name}: no such step. The steps are: {', '.join(_STEPS)}.")
    signature = inspect.signature(_STEPS[name])
    try:
        signature.bind(None, None, **settings)
    except TypeError as error:
        raise UsageError(f"{name}: {error}. Its settings are: {', '.join(list(signature.parameters)[2:])}.") from None
    return name, settings
