"""One self-contained HTML page for a restored recording. It loads nothing, and runs no script but its own."""

from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from loudar_jax.audio.reading import probe, read_audio
from loudar_jax.audio.resampling import fit_length
from loudar_jax.files import write_text
from loudar_jax.operators.operator import PhysicalOperator
from loudar_jax.operators.spectral import describe
from loudar_jax.priors.prior import Prior
from loudar_jax.priors.spec import Repair
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.pipeline import Restoration, SegmentFit
from loudar_jax.restoration.report import pictures
from loudar_jax.restoration.report.players import SCRIPT_HASH, data_url, players
from loudar_jax.restorers.hybrid import Hybrid
from loudar_jax.settings import flatten

EXCERPT_SECONDS = 30
AUDIBLE_DB = -20  # a weaker echo or reverb is within the error of the fit
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c22; background: #fff; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2rem; border-bottom: 1px solid #ddd } p { color: #50505a }
img, audio { width: 100% } figure { margin: 0; flex: 1 1 16rem } figcaption { font-weight: 600 }
.players { display: flex; flex-wrap: wrap; gap: 1rem; margin-bottom: 1rem }
.current figcaption { color: #b5367a } button { font: inherit; padding: .3rem 1rem; min-width: 11rem }
dl { columns: 20rem; column-gap: 3rem }
dl div { display: flex; justify-content: space-between; gap: 1rem; break-inside: avoid;
     border-bottom: 1px solid #eee } dt { color: #50505a; flex: none } dd { margin: 0; text-align: right }
"""


def write_report(page: Path, source: Path, output: Path, result: Restoration, stamp: str, gain: float) -> None:
    """`gain` is the one at which the output was written."""
    info, options = probe(source), result.options
    prior = options.prior
    length = min(info.frames, EXCERPT_SECONDS * info.rate)
    start = int(np.clip(result.recording.loudest_at - length // 2, 0, info.frames - length))
    before, after = (fit_length(read_audio(path, start, length)[0], length) for path in (source, output))
    clips = {"Before": before, "After": after / gain}
    if prior.codec.keeps_phase:
        clips["Removed"] = before - clips["After"]
    fits = {
        _span(fit.segment.keep_from, fit.segment.stop, info.rate): fit
        for fit in result.fits
        if fit.segment.keep_from < start + length and fit.segment.stop > start
    }
    facts = f"{info.seconds:.1f} s, {info.rate} Hz, {info.channels} channel{'s' * (info.channels > 1)}"
    shown = f" This page shows {_span(start, start + length, info.rate)}, around the loudest moment."
    phase = "" if "Removed" in clips else " This codec regenerates the phase, so what was removed cannot be played."
    html = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="{escape(stamp)}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; media-src data:;
 style-src 'unsafe-inline'; script-src '{SCRIPT_HASH}'">
<title>{_text(source.name)}, restored</title><style>{_STYLE}</style></head><body>
<h1>{_text(source.name)}</h1>
<p>{facts}. Restored to {_text(output.name)}.{shown if length < info.frames else ""}</p>
<h2>Listen</h2><p>The players share one gain, and each goes on from where the last one was.{phase}</p>
{players(clips, info.rate)}
{_image(pictures.spectrograms(clips, info.rate, start / info.rate), "Spectrograms: " + ", ".join(clips))}
<h2>The estimated effect</h2>{_effect(fits, prior)}
{_trace(fits)}
<h2>Settings</h2>{_list(_settings(options))}
</body></html>
"""
    write_text(page, html)


def _text(value: object) -> str:
    # A file name need not be valid Unicode.
    return escape(str(value).encode(errors="replace").decode())


def _span(start: int, stop: int, rate: int) -> str:
    return f"{start / rate:.1f}–{stop / rate:.1f} s"


def _image(figure: Figure, description: str) -> str:
    return f'<img alt="{description}" src="{data_url("image/png", pictures.to_png(figure))}">'


def _list(items: Mapping[str, Any]) -> str:
    rows = "".join(f"<div><dt>{_text(name)}</dt><dd>{_text(value)}</dd></div>" for name, value in items.items())
    return f"<dl>{rows}</dl>"


def _effect(fits: Mapping[str, SegmentFit], prior: Prior) -> str:
    if not fits:
        return "<p>The recording is silent, so nothing was fitted.</p>"
    if prior.operator is None:
        return "<p>A supervised network fits no effect.</p>"
    if not isinstance(prior.operator, PhysicalOperator):
        return "<p>This operator has no reading as EQ, decay times or echoes.</p>"
    effects = {label: describe(fit.operator_params) for label, fit in fits.items()}
    note = "<p>What EM fitted, with a line for each segment. It is an estimate, not a measurement.</p>"
    if isinstance(prior.restorer, Hybrid):
        note += "<p>A supervised network then decided how much of it to apply. The spectrograms show the result.</p>"
    repairs = _repairs(fits, prior.sample_rate) if prior.repairs != Repair() else {}
    curves = _image(pictures.effect_curves(effects), "EQ curve, echoes, reverb level and decay times")
    shapes = {label: fit.peaks[0] for label, fit in fits.items() if fit.peaks}
    if shapes:
        curves += _image(pictures.distortion_curves(shapes), "The distortion curve that was found")
    return note + _list(repairs | summarise(list(effects.values()))) + curves


def _repairs(fits: Mapping[str, SegmentFit], rate: int) -> dict[str, str]:
    """What was undone in the waveform. The curves show only what was left after that."""
    lags = [lag for fit in fits.values() for lag in fit.echo_lags]
    found = sorted({(round(1000 * float(np.median(lag)) / rate), np.ndim(lag)) for lag in lags})
    delays = [f"{delay} ms{' (wandering)' * wanders}" for delay, wanders in found]
    redrawn = np.mean([max((peaks.redrawn for peaks in fit.peaks), default=0) for fit in fits.values()])
    return {
        "Echoes cancelled first": ", ".join(delays) or "none",
        "Clipped samples redrawn": f"{redrawn:.1%}" if redrawn else "none",
    }


def summarise(effects: list[dict[str, Any]]) -> dict[str, str]:
    """The median over segments of `describe`'s results, in words."""
    effect = {name: np.median([each[name] for each in effects], axis=0) for name in effects[0]}
    middle = np.abs(effect["hertz"] - 1000).argmin()
    reverb_db, decay = effect["reverb_db"][middle], effect["decay_seconds"][middle]
    taps = np.pad(effect["echo_db"], 1, constant_values=-np.inf)
    peaks = np.flatnonzero((taps[1:-1] > AUDIBLE_DB) & (taps[1:-1] > taps[:-2]) & (taps[1:-1] >= taps[2:]))
    strongest = sorted(peaks[np.argsort(-effect["echo_db"][peaks])[:3]])
    echoes = [f"{1000 * effect['echo_seconds'][tap]:.0f} ms at {effect['echo_db'][tap]:.0f} dB" for tap in strongest]
    reverb = f"{reverb_db:.0f} dB, decaying in {decay:.1f} s"
    return {
        "Reverb at 1 kHz": reverb if reverb_db > AUDIBLE_DB else f"under {AUDIBLE_DB} dB",
        "Echoes": ", ".join(echoes) or f"under {AUDIBLE_DB} dB",
        "Compression": f"{ratio:.1f} to 1" if (ratio := effect["compression_ratio"]) > 1.05 else "none",
    }


def _trace(fits: Mapping[str, SegmentFit]) -> str:
    traces = {label: fit.trace for label, fit in fits.items() if fit.trace is not None}
    if not traces:
        return ""
    return "<h2>EM trace</h2>" + _image(pictures.em_traces(traces), "Noise level, loss and mismatch at each step")


def _settings(options: Options) -> dict[str, Any]:
    prior = options.prior
    return {
        "prior": f"{prior.kind}, {prior.codec.name} codec",
        "fingerprint": prior.fingerprint[:12],
        "seed": options.seed,
        "strength": options.strength,
        **flatten(prior.adjustable),
        **{f"sampler.{name}": "given in Python" for name in prior.own_parts},
    }
