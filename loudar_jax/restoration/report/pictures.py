"""Pictures of recordings and of what was fitted to them. They use no pyplot, so they need no display."""

import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from loudar_jax.audio.blocks import in_even_blocks
from loudar_jax.audio.formats import AudioInfo
from loudar_jax.codecs.sine_frames import short_spectra
from loudar_jax.sampling.state import Info

RANGE_DB = 80
_WINDOW_SECONDS, _COLUMNS, _ROWS = 0.043, 1200, 256
_HERTZ_TICKS = {100: "100", 300: "300", 1_000: "1k", 3_000: "3k", 10_000: "10k"}
_LOWEST_HERTZ, _HIGHEST_HERTZ = 60, 20_000
_WIDTH = 11

EDGES = 1000 * 2 ** (np.arange(-28.5, 27) / 6)  # hertz: sixths of an octave, from 37 Hz to 21 kHz
HERTZ = np.sqrt(EDGES[1:] * EDGES[:-1])
_HOP_SECONDS = 0.16


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def spectrograms(clips: Mapping[str, np.ndarray], rate: int, start_seconds: float = 0.0) -> Figure:
    """One panel for each titled (samples,) or (samples, channels) clip, all on one colour scale."""
    edges = np.geomspace(_LOWEST_HERTZ, min(_HIGHEST_HERTZ, rate / 2), _ROWS + 1)
    levels = {title: _spectrogram_db(audio, rate, edges) for title, audio in clips.items()}
    peak = max(-200.0, *(level.max() for level in levels.values()))
    figure = Figure((_WIDTH, 0.5 + 2.3 * len(clips)), layout="constrained")
    panels = figure.subplots(len(clips), sharex=True, squeeze=False)[:, 0]
    ticks = {np.log(hertz): label for hertz, label in _HERTZ_TICKS.items() if hertz < edges[-1]}
    for panel, (title, level) in zip(panels, levels.items(), strict=True):
        extent = (start_seconds, start_seconds + len(clips[title]) / rate, *np.log(edges[[0, -1]]))
        image = panel.imshow(level - peak, "magma", vmin=-RANGE_DB, vmax=0, origin="lower", extent=extent)
        panel.set(aspect="auto", ylabel="Hz", yticks=list(ticks), yticklabels=list(ticks.values()))
        panel.set_title(title, loc="left", parse_math=False)
    panels[-1].set_xlabel("Seconds")
    figure.colorbar(image, ax=panels, label="dB from the peak", aspect=40, pad=0.01)
    return figure


def _spectrogram_db(audio: np.ndarray, rate: int, edges: np.ndarray) -> np.ndarray:
    window = 2 ** round(np.log2(_WINDOW_SECONDS * rate))
    centres = np.linspace(0, len(audio) - 1, _COLUMNS).astype(int)
    power = np.zeros((_COLUMNS, window // 2 + 1))
    for channel in np.reshape(audio, (len(audio), -1)).T:
        frames = np.lib.stride_tricks.sliding_window_view(np.pad(channel, window // 2), window)[centres]
        power += np.abs(np.fft.rfft(frames * np.hanning(window))) ** 2
    # A row's mean power, from the running sum: rows are narrower than a bin at the bottom, and wider at the top.
    hertz = np.fft.rfftfreq(window, 1 / rate) + rate / window / 2
    rows = np.diff([np.interp(edges, hertz, total) for total in power.cumsum(axis=1)]) / np.diff(edges)
    return 10 * np.log10(np.maximum(rows.T, 1e-30))


def long_term_change(before: np.ndarray, after: np.ndarray) -> Figure:
    """Draw two results of `long_term_spectrum`, and their difference."""
    figure = Figure((_WIDTH, 3.4), layout="constrained")
    spectra, change = figure.subplots(1, 2)
    lowest = np.nanmax(before) - RANGE_DB
    for label, levels in {"Before": before, "After": after}.items():
        spectra.plot(HERTZ, np.maximum(levels, lowest), label=label)
    change.plot(HERTZ, np.maximum(after, lowest) - np.maximum(before, lowest), color="#b5367a")
    change.axhline(0, color="#888", linewidth=1, zorder=0)
    for panel in (spectra, change):
        panel.set(xscale="log", xlabel="Hz", xticks=list(_HERTZ_TICKS), xticklabels=list(_HERTZ_TICKS.values()))
    _label(spectra, "Level in each sixth of an octave", "dBFS")
    _label(change, "After, less before", "dB", at_least=(-6, 6))
    spectra.legend(frameon=False)
    return figure


def effect_curves(effects: Mapping[str, Mapping[str, Any]]) -> Figure:
    """A line for each labelled result of `operators.spectral.describe`."""
    figure = Figure((_WIDTH, 6), layout="constrained")
    (eq, echoes), (reverb, decay) = figure.subplots(2, 2)
    for label, effect in effects.items():
        eq.plot(effect["hertz"], effect["eq_db"] - np.mean(effect["eq_db"]), label=label)
        reverb.plot(effect["hertz"], effect["reverb_db"])
        decay.plot(effect["hertz"], effect["decay_seconds"])
        echoes.plot(effect["echo_seconds"], effect["echo_db"])
    for panel in (eq, reverb, decay):
        panel.set(xscale="log", xlabel="Hz", xticks=list(_HERTZ_TICKS), xticklabels=list(_HERTZ_TICKS.values()))
    _label(eq, "EQ", "dB", at_least=(-6, 6))
    _label(reverb, "Reverb against the direct sound", "dB", at_least=(-20, 0))
    _label(decay, "Decay time (60 dB)", "Seconds", at_least=(0, 1))
    _label(echoes, "Echoes against the direct sound", "dB", at_least=(-40, 0))
    echoes.set_xlabel("Delay in seconds")
    eq.legend(fontsize="small", ncols=2, frameon=False)
    return figure


def distortion_curves(repairs: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """The recording's amplitude against the dry one."""
    figure = Figure((_WIDTH, 4), layout="constrained")
    panel = figure.subplots()
    for label, peaks in repairs.items():
        wet, dry = peaks["wet"], peaks["dry"]
        scale, middle = np.abs(wet).max(), 0.02 * np.abs(wet).max()
        slope = np.diff(np.interp([-middle, middle], wet, dry))[0] / (2 * middle)
        (line,) = panel.plot(dry / (slope * scale), wet / scale, label=label)
        for end in (0, -1):
            if peaks["flat_ends"][end]:
                onwards = np.array([1, 1.4]) * dry[end] / (slope * scale)
                panel.plot(onwards, [wet[end] / scale] * 2, ":", color=line.get_color())
    panel.axline((0, 0), slope=1, color="#bbb", linewidth=1, zorder=0, label="No distortion")
    _label(panel, "Distortion curve (dotted where peaks were declipped)", "Recorded amplitude")
    panel.set(xlabel="Dry amplitude", ylim=(-1.15, 1.15))
    panel.legend(fontsize="small", ncols=2, frameon=False)
    return figure


def em_traces(traces: Mapping[str, Info]) -> Figure:
    figure = Figure((_WIDTH, 3), layout="constrained")
    panels: Sequence[Axes] = figure.subplots(1, 3)
    for label, trace in traces.items():
        for panel, values in zip(panels, (trace.sigma, trace.loss, trace.mismatch), strict=True):
            panel.plot(np.arange(len(values)) + 1, values, marker="." if len(values) < 50 else "", label=label)
    for panel, title in zip(panels, ("Noise level σ", "M-step loss", "RMS mismatch"), strict=True):
        _label(panel, title, "")
        panel.set_xlabel("Step")
    panels[0].set_yscale("log")
    panels[-1].legend(fontsize="small", frameon=False)
    return figure


def _label(panel: Axes, title: str, unit: str, at_least: tuple[float, float] | None = None) -> None:
    panel.set_title(title, loc="left")
    panel.set_ylabel(unit)
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)
    if at_least:  # or a ripple too small to hear would fill the panel
        low, high = panel.get_ylim()
        panel.set_ylim(min(low, at_least[0]), max(high, at_least[1]))


def long_term_spectrum(blocks: Iterable[np.ndarray], info: AudioInfo) -> np.ndarray:
    """The level in dBFS at each of `HERTZ`, or NaN above what the sample rate can hold."""
    hop = round(_HOP_SECONDS * info.rate)
    power = np.zeros(hop + 1)
    for block in in_even_blocks(blocks, info.frames):
        for mono in block.T:
            power += np.sum(np.abs(short_spectra(mono - mono.mean(), hop, tapered=True)) ** 2, axis=0, dtype=np.float64)
    tops = (np.arange(hop + 1) + 0.5) * info.rate / (2 * hop)
    bands = 2 * np.diff(np.interp(EDGES, tops, power.cumsum())) / (info.frames * info.channels)
    return np.where(EDGES[1:] <= info.rate / 2, 10 * np.log10(np.maximum(bands, 1e-20)), np.nan)
