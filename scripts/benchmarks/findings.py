#!/usr/bin/env python3
"""Check `loudar inspect` and `--only` on effects with known settings, which are added to dry takes of about 6 s.

python scripts/benchmarks/findings.py figures DRY...   # the error of each figure, and false findings
python scripts/benchmarks/findings.py control DRY...   # each kind asked for, against each kind changed
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import signal

import loudar_jax as lj
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import mix_down, resample
from loudar_jax.effects.dynamics import loud_level
from loudar_jax.effects.filters import amplitude, biquad, run_sections
from loudar_jax.hybrid.pairs import scenes

RATE = 48_000
Case = tuple[str, np.ndarray, dict[str, float]]  # a kind, the audio, and the true figures


def cases(dry: np.ndarray, rng: np.random.Generator) -> Iterator[Case]:
    seconds = np.arange(len(dry)) / RATE

    def beside(sound: np.ndarray, level_db: float) -> np.ndarray:
        return dry + sound * (dry.std() / sound.std() * amplitude(level_db))

    decay, level = 0.5 * 6 ** rng.random(), rng.uniform(-12, -2)
    response = rng.standard_normal(len(dry)) * amplitude(-60 * seconds / decay) * (seconds > 0.02)
    yield "reverb", beside(signal.fftconvolve(dry, response)[: len(dry)], level), {"decay_s": decay, "level_db": level}
    lag = round(rng.uniform(0.1, 0.5) * RATE)
    repeats = sum(0.4**k * np.pad(dry, (k * lag, 0))[: len(dry)] for k in range(1, 8))
    yield "echo", dry + repeats, {"delay_ms": 1000 * lag / RATE}
    hertz = rng.uniform(3, 8)
    yield "modulation", dry * (1 + 0.5 * np.sin(2 * np.pi * hertz * seconds)), {"rate_hz": hertz}
    limit = np.quantile(np.abs(dry), 1 - (share := rng.uniform(0.03, 0.25)))
    yield "distortion", np.clip(dry, -limit, limit), {"clipped_share": share}
    yield "noise", beside(rng.standard_normal(len(dry)), level := rng.uniform(-30, -15)), {"level_db": level}
    mains, level = rng.choice([50, 60]) + rng.uniform(-0.1, 0.1), rng.uniform(-30, -15)
    hum = sum(np.sin(2 * np.pi * k * mains * seconds + k**2) / k for k in range(1, 8))
    yield "hum", beside(hum, level), {"hertz": mains, "level_db": level}
    yield "clicks", dry + 4 * loud_level(dry, RATE) * scenes.clicks(rng, len(dry), RATE), {}
    envelope = signal.lfilter([0.002], [1, -0.998], dry**2)
    yield "dynamics", dry * (envelope / envelope.max() + 1e-3) ** -0.3, {}
    yield "tone", run_sections(dry, [biquad(RATE, "high_shelf", 2500, 0.7, 10), biquad(RATE, "peak", 250, 1, -5)]), {}


def figures(takes: list[np.ndarray], prior: lj.Prior) -> None:
    errors: dict[tuple[str, str], list[float]] = {}
    found, others = Counter(), Counter()
    for number, dry in enumerate(takes):
        for kind, wet, truth in (("dry", dry, {}), *cases(dry, np.random.default_rng(number))):
            if kind in ("dynamics", "tone"):
                continue
            entries = lj.inspect(wet, RATE, prior)
            own = next((entry for entry in entries if entry["kind"] == kind), None)
            found[kind] += own is not None
            others[kind] += any(entry["kind"] != kind for entry in entries)
            for name in truth if own else ():
                error = own.get(name, np.inf) - truth[name]
                errors.setdefault((kind, name), []).append(abs(error) * (100 / truth[name] if name == "decay_s" else 1))
    print(f"Of {len(takes)}: | Found | With another kind | Median and largest error (decay in %)")
    for kind in found:
        own = [f"{name} {np.median(each):.3g}, {max(each):.3g}" for (of, name), each in errors.items() if of == kind]
        print(f"| {kind} | {found[kind]} | {others[kind]} | {'; '.join(own)}")


def control(takes: list[np.ndarray], prior: lj.Prior) -> None:
    rows = list(zip(*(cases(dry, np.random.default_rng(n)) for n, dry in enumerate(takes)), strict=True))
    kinds = [row[0][0] for row in rows]
    print("The change, in % of the mel distance from the effect to the dry take. On the diagonal, the share removed.")
    print("| --only |", " | ".join(kinds))
    for asked in kinds:
        cells = []
        for kind, row in zip(kinds, rows, strict=True):
            wets = [wet for _, wet, _ in row]
            results = list(lj.restore_many([(wet, RATE) for wet in wets], prior, only=asked))
            whole = sum(map(lj.mel_distance, takes, wets))
            moved = sum(map(lj.mel_distance, takes if kind == asked else wets, results)) / whole
            cells.append(f"**{100 - 100 * moved:.0f}**" if kind == asked else f"{100 * moved:.0f}")
        print(f"| {asked} |", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=["figures", "control"])
    parser.add_argument("takes", nargs="+")
    parser.add_argument("--prior", default="voice")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    takes = [resample(mix_down(audio), rate, RATE) for audio, rate in map(read_audio, arguments.takes)]
    {"figures": figures, "control": control}[arguments.table](takes, lj.load_prior(arguments.prior))


if __name__ == "__main__":
    main()
