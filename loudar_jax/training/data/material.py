"""Measured rooms, cabinets, noises, amplifiers and devices for the scenes, held in memory."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from scipy import fft, ndimage

from loudar_jax.audio.reading import probe
from loudar_jax.audio.samples import resample
from loudar_jax.effects.nam_file import find_captures
from loudar_jax.errors import UsageError
from loudar_jax.hybrid.pairs.path import KIND_OF_FAMILY, Device, Material, Room
from loudar_jax.priors.plugins import execute
from loudar_jax.settings import check_choice
from loudar_jax.training.data.corpus import list_audio, matches
from loudar_jax.training.data.scanning import mono_blocks

_DIRECT_SECONDS, _LONGEST_ROOM, _LONGEST_CABINET, _LONGEST_NOISE = 0.0025, 3.0, 0.1, 30.0


def load_material(
    pairs: ConfigDict, rate: int, notify: Callable[[str], None] | None = None
) -> tuple[Material, Material]:
    """Load the material for training, and for validation: the files that `pairs.held_out` matches, or else all."""

    def sounds(folders: Sequence[str], seconds: float, prepare: Callable[[np.ndarray], Any]) -> dict[Path, Any]:
        paths = [folder / name for folder in _folders(folders) for name in list_audio(folder)]
        return {path: prepare(audio) for path in paths if (audio := _start_of(path, seconds, rate)).any()}

    kinds = (
        sounds(pairs.rooms, _LONGEST_ROOM, lambda response: _room(response, rate)),
        sounds(pairs.cabinets, _LONGEST_CABINET, _from_onset),
        sounds(pairs.noises, _LONGEST_NOISE, np.asarray),
        {each.path: each for folder in _folders(pairs.captures) for each in find_captures(folder, notify)},
        {folder / name: device for folder in _folders(pairs.devices) for name, device in _devices(folder).items()},
    )

    def side(kind: dict[Path, Any], held: bool) -> list[Any]:
        return [item for path, item in kind.items() if matches(path.name, pairs.held_out) == held]

    training = Material(*(side(kind, False) for kind in kinds))
    return training, Material(*(side(kind, True) or side(kind, False) for kind in kinds))


def _folders(names: Sequence[str]) -> list[Path]:
    return [Path(name).expanduser() for name in names]


def _devices(folder: Path) -> dict[str, Device]:
    modules = [vars(execute(path)) for path in sorted(folder.glob("*.py"))]
    devices = {name: Device(*each) for module in modules for name, each in module.get("DEVICES", {}).items()}
    if not devices:
        raise UsageError(f"{folder}: no Python file in it defines DEVICES. Check pairs.devices.")
    for name, device in devices.items():
        check_choice(tuple(KIND_OF_FAMILY), device.family, f"{folder}: the family of {name}")
    return devices


def _start_of(path: Path, seconds: float, rate: int) -> np.ndarray:
    info = probe(path)
    blocks = mono_blocks(path, 0, min(info.frames, round(seconds * info.rate)))
    return resample(np.concatenate(list(blocks)), info.rate, rate)


def _from_onset(response: np.ndarray) -> np.ndarray:
    return response[max(0, int(np.argmax(np.abs(response) > 0.3 * np.abs(response).max())) - 4) :]


def _room(response: np.ndarray, rate: int) -> Room:
    """Flatten a response's broad colour, which is mostly its source's, and split it into direct sound and tail."""
    size = fft.next_fast_len(len(response) + rate // 10, real=True)
    spectrum, hertz = fft.rfft(response, size), fft.rfftfreq(size, 1 / rate)
    edges = np.searchsorted(hertz, np.geomspace(50, 0.49 * rate, 28))
    power = np.add.reduceat(np.abs(spectrum) ** 2, edges)[:-1] / np.maximum(np.diff(edges), 1)
    level = ndimage.gaussian_filter1d(np.log(np.maximum(power, 1e-3 * power.max())), 1.0, mode="nearest")
    flat = fft.irfft(spectrum * np.exp(-0.5 * np.interp(np.arange(len(hertz)), edges[1:], level)), size)
    flat = _from_onset(flat[: len(response)]).astype(np.float32)
    flat /= np.linalg.norm(flat)
    split = round(_DIRECT_SECONDS * rate)
    return Room(flat[:split], np.where(np.arange(len(flat)) < split, 0, flat).astype(np.float32))
