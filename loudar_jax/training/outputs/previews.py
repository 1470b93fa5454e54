"""What a run sounds like so far: clips that it restores and samples that it draws, as audio and as spectrograms."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from jax import Array

from loudar_jax.audio.samples import resample
from loudar_jax.audio.writing import write_audio
from loudar_jax.codecs import mel
from loudar_jax.codecs.codec import Codec
from loudar_jax.priors.kinds import Spec
from loudar_jax.priors.prior import Prior
from loudar_jax.sampling.scheme import sample_latent
from loudar_jax.storage.atomic import atomic_file
from loudar_jax.training.step import Params

# A prior's own schedule may start from a recording, at a noise level too low to start from nothing.
_DRAWING = {"steps": 32, "sigma_max": 30.0, "sigma_min": 0.002, "rho": 7.0, "churn": 6.0}
_LOUD_DB, _FLOOR_DB, _SHOWN_DB = -30.0, -60.0, -80.0  # from a clip's peak
_HERTZ_TICKS = {300: "300", 1_000: "1k", 3_000: "3k", 10_000: "10k"}


class Previews:
    """Restores the same clips, and draws from the same noise, with whatever weights it is given."""

    def __init__(self, spec: Spec, codec: Codec, clips: Sequence[np.ndarray], draws: bool) -> None:
        """Each clip is (sides, samples): the clean audio, and then any degraded."""
        self._spec, self._codec, self._clips, self._draws = spec, codec, clips, draws
        self._restore, self._draw = jax.jit(self._restored), jax.jit(self._drawn)

    def _restored(self, weights: Params, codec: Codec, key: Array, audio: Array) -> Array:
        prior = Prior(self._spec, weights, codec)
        if self._draws and prior.kind == "hybrid":  # Its diffusion prior is the one in training.
            prior = prior.with_settings({"hybrid.mode": "blind"})
        fit = prior.faster().estimate(key, codec.encode(audio))
        return codec.decode(fit.z0, key, reference=audio)

    def _drawn(self, weights: Params, codec: Codec, key: Array) -> Array:
        shape = self._spec.networks["network"].frames, codec.channels
        return codec.decode(sample_latent(key, shape, self._spec.denoiser(weights), **_DRAWING), key)

    def write(self, weights: dict[str, Params], folder: Path, step: int) -> tuple[dict[str, float], dict[str, Path]]:
        """Returns the mean mel distance from the clean clips, before and after restoring, and the files by name."""
        rate, weights, rows = self._spec.sample_rate, jax.device_put(weights), []
        files: dict[str, Path] = {}
        distances: list[dict[str, float]] = []
        for index, sides in enumerate(self._clips):
            key = jax.random.key(index)
            row = dict(zip(("clean", "degraded"), sides, strict=False))
            row["restored"] = _playable(self._restore(weights, self._codec, key, sides[-1]))
            if self._draws:
                row["drawn"] = _playable(self._draw(weights, self._codec, key))
            for name, audio in row.items():
                is_new = name in ("restored", "drawn")  # the others are the same at every step
                files[f"{name}-{index}"] = path = (folder / str(step) if is_new else folder) / f"{name}-{index}.flac"
                write_audio(path, audio, rate)
            levels = {name: mel_levels(audio, rate) for name, audio in row.items()}
            scored = [name for name in ("degraded", "restored") if name in row]
            distances.append({name: mel_distance(levels["clean"], levels[name]) for name in scored})
            titles = {name: f"{name}: {distance:.2f} dB from clean" for name, distance in distances[-1].items()}
            rows.append({titles.get(name, name): each for name, each in levels.items()})
        files["spectrograms"] = folder / str(step) / "spectrograms.png"
        _plot(rows, files["spectrograms"])
        return {name: float(np.mean([each[name] for each in distances])) for name in distances[0]}, files


def _playable(audio: Array) -> np.ndarray:
    """Early in a run, a prior's output may have any size."""
    finite = np.nan_to_num(np.asarray(audio), posinf=0, neginf=0)
    return finite / max(1, np.abs(finite).max())


_band_power = jax.jit(lambda mono: mel.MelCodec().band_power(mono))


def mel_levels(mono: np.ndarray, rate: int) -> np.ndarray:
    """(frames, bands), in dB from the peak."""
    levels = 10 * np.log10(np.asarray(_band_power(resample(mono, rate, mel.RATE))) + 1e-20)
    return levels - levels.max()


def mel_distance(clean: np.ndarray, other: np.ndarray) -> float:
    """`lj.mel_distance`, from two results of `mel_levels`."""
    other = other + (clean - other).mean(where=clean > _LOUD_DB)
    audible = np.maximum(clean, other) > _FLOOR_DB
    return float(np.abs(np.maximum(clean, _FLOOR_DB) - np.maximum(other, _FLOOR_DB)).mean(where=audible))


def _plot(rows: Sequence[Mapping[str, np.ndarray]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * len(rows[0]) + 1, 2.1 * len(rows) + 0.3), layout="constrained")
    panels = figure.subplots(len(rows), len(rows[0]), sharey=True, squeeze=False)
    bands = np.interp(list(_HERTZ_TICKS), mel.BAND_HERTZ, range(mel.BANDS))
    for panel, (title, levels) in zip(panels.flat, (each for row in rows for each in row.items()), strict=True):
        extent = 0, len(levels) * mel.HOP / mel.RATE, 0, mel.BANDS
        image = panel.imshow(levels.T, "magma", vmin=_SHOWN_DB, vmax=0, origin="lower", extent=extent, aspect="auto")
        panel.set_title(title, loc="left", fontsize="medium")
        panel.set_yticks(bands, _HERTZ_TICKS.values())
    figure.supxlabel("Seconds", fontsize="medium")
    figure.supylabel("Hz", fontsize="medium")
    figure.colorbar(image, ax=panels, label="dB from the peak", aspect=40, pad=0.01)
    with atomic_file(path) as temporary:
        figure.savefig(temporary, dpi=100)
