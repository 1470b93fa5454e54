"""Print the CPU time of each effect and of random chains, on 3 s of synthetic singing at 48 kHz."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from loudar_jax.audio.synth import sung_phrase
from loudar_jax.effects.capture import play
from loudar_jax.effects.chains import FAMILIES, INSTRUMENTS, apply_steps, draw_step, random_chain
from loudar_jax.effects.diffvox import diffvox, load_presets
from loudar_jax.effects.nam_file import load_capture

RATE = 48000


def report(label: str, calls: list[Callable[[], object]]) -> None:
    times = []
    for call in calls:
        start = time.process_time()
        call()
        times.append(1000 * (time.process_time() - start))
    print(f"{label:16} mean {np.mean(times):5.1f} ms   slowest {max(times):5.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--presets", help="DiffVox's preset folder, to time every preset too")
    parser.add_argument("--capture", help="a .nam file, to time it too")
    options = parser.parse_args()
    mono, rng = sung_phrase(3.0, RATE, 0), np.random.default_rng(0)
    for family in FAMILIES:
        steps = [draw_step(family, mono, rng, strength) for strength in np.linspace(0, 1, 20).tolist()]
        report(family, [partial(apply_steps, mono, RATE, [step]) for step in steps])
    for instrument in INSTRUMENTS:
        report(f"random, {instrument}", [partial(random_chain, mono, RATE, rng, instrument=instrument)] * 300)
    if options.presets:
        report("diffvox", [partial(diffvox, mono, RATE, preset) for preset in load_presets(options.presets)])
    if options.capture:
        call = partial(play, load_capture(options.capture), mono, RATE)
        report("capture, first", [call])
        report("capture", [call] * 20)


if __name__ == "__main__":
    main()
