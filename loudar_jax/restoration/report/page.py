"""One self-contained HTML page for a restored recording."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from loudar_jax.audio.reading import Track, probe, read_audio, read_blocks
from loudar_jax.audio.samples import fit_length, mix_down, resample
from loudar_jax.hybrid.restorers.hybrid import Hybrid
from loudar_jax.hybrid.waveform.refining import SegmentFit
from loudar_jax.hybrid.waveform.segments import Segment
from loudar_jax.operators.spectral import describe, is_spectral
from loudar_jax.priors.parsing import adjustable
from loudar_jax.restoration.findings import Found, figures_in_words
from loudar_jax.restoration.options import Options
from loudar_jax.restoration.report import pictures
from loudar_jax.restoration.report.html import SCRIPT_HASH, data_url, definitions, document, players, text
from loudar_jax.restoration.report.pictures import long_term_spectrum
from loudar_jax.restoration.streaming import Restoration
from loudar_jax.settings import T, flatten

EXCERPT_SECONDS = 30


def report_page(source: Track, output: Path, result: Restoration, stamp: str, gain: float) -> str:
    """The HTML of a report. `gain` is the one at which the output was written."""
    info, written, options, found = probe(source), probe(output), result.options, result.found
    length = min(info.frames, EXCERPT_SECONDS * info.rate)
    start = int(np.clip(result.recording.loudest_at - length // 2, 0, info.frames - length))
    first, count = (samples * written.rate // info.rate for samples in (start, length))
    before, after = read_audio(source, start, length)[0], read_audio(output, first, count)[0] / gain
    before = mix_down(before)[:, None] if written.channels < info.channels else before
    clips = {"Before": before, "After": fit_length(resample(after, written.rate, info.rate), length)}
    if options.prior.codec.keeps_phase and written.rate == info.rate:
        clips["Removed"] = before - clips["After"]

    def played(stretches: Iterable[tuple[Segment, T]]) -> dict[str, T]:
        """What belongs to the excerpt, by its span."""
        within = ((at, each) for at, each in stretches if at.keep_from < start + length and at.stop > start)
        return {_span(at.keep_from, at.stop, info.rate): each for at, each in within}

    fits = played((fit.segment, fit) for fit in result.record.fits)
    spectra = (
        long_term_spectrum(read_blocks(source), info),
        long_term_spectrum((block / gain for block in read_blocks(output)), written),
    )
    facts = f"{info.seconds:.1f} s, {info.rate} Hz, {info.channels} channel{'s' * (info.channels > 1)}"
    shown = f" This page plays {_span(start, start + length, info.rate)}, around the loudest moment."
    phase = "" if "Removed" in clips else " The output has new samples, so what was removed cannot be played."
    body = f"""<h1>{text(source.name)}</h1>
<p>{facts}. Restored to {text(output.name)}.{shown if length < info.frames else ""}</p>
<h2>What was taken off</h2>{_found(found, result)}
<h2>Listen</h2><p>The players share one gain, and each goes on from where the last one was.{phase}</p>
{players(clips, info.rate)}
{_image(pictures.spectrograms(clips, info.rate, start / info.rate), "Spectrograms: " + ", ".join(clips))}
<h2>The change in the spectrum</h2><p>Measured between the two files, over the whole take.</p>
{_image(pictures.long_term_change(*spectra), "Long-term spectra before and after, and their difference")}
{_distortion(played(result.record.curves.items()))}{_sampler(fits, options)}
<h2>Settings</h2>{definitions(_settings(options))}"""
    return document(f"{source.name}, restored", stamp, found, body, SCRIPT_HASH)


def _span(start: int, stop: int, rate: int) -> str:
    return f"{start / rate:.1f}–{stop / rate:.1f} s"


def _image(figure: Figure, description: str) -> str:
    return f'<img alt="{description}" src="{data_url("image/png", pictures.to_png(figure))}">'


def _found(found: Found, result: Restoration) -> str:
    if not result.recording.levels.any():
        return "<p>The recording is silent, so nothing was fitted.</p>"
    warnings = "".join(f"<p>{text(each.removeprefix(result.recording.name + ':'))}</p>" for each in result.warnings)
    if not found:
        return f"<p>Nothing was found, and nothing audible has changed.</p>{warnings}"
    figures = definitions({entry["name"].capitalize(): figures_in_words(entry) for entry in found})
    return f"<p>Levels are against the dry result.</p>{figures}{warnings}"


def _distortion(shapes: Mapping[str, Mapping[str, np.ndarray]]) -> str:
    if not shapes:
        return ""
    return "<h2>Distortion</h2>" + _image(pictures.distortion_curves(shapes), "The distortion curve that was found")


def _sampler(fits: Mapping[str, SegmentFit], options: Options) -> str:
    traces = {label: fit.trace for label, fit in fits.items() if fit.trace is not None}
    if not traces:
        return ""
    html = "<h2>EM trace</h2>" + _image(pictures.em_traces(traces), "Noise level, loss and mismatch at each step")
    # Before a network, the operator is only advice, and its curves are not what was applied.
    if all(is_spectral(fit.operator_params) for fit in fits.values()) and not isinstance(options.plan.restorer, Hybrid):
        curves = pictures.effect_curves({label: describe(fit.operator_params) for label, fit in fits.items()})
        html += "<p>The sampler's operator in each segment, fitted to what the waveform stages left.</p>"
        html += _image(curves, "EQ curve, echoes, reverb level and decay times")
    return html


def _settings(options: Options) -> dict[str, Any]:
    prior, restorer = options.prior, options.plan.restorer
    idle = () if (restorer and restorer.scheme) or prior.typed.conditioned else ("sampler.", "operator.")
    settings = {
        "prior": f"{prior.kind}, {prior.codec.name} codec",
        "fingerprint": prior.fingerprint[:12],
        "seed": options.seed,
        "strength": options.strength,
        "kept": sorted(options.kept),
        **{
            name: value
            for name, value in flatten(adjustable(prior.typed)).items()
            if not (name.startswith(idle) or value is None)
        },
        **{f"sampler.{name}": "given in Python" for name in prior.own_parts},
    }
    return {name: ", ".join(map(str, x)) or "none" if isinstance(x, list) else x for name, x in settings.items()}
