#!/usr/bin/env python3
"""How exact must an FFT be? Restore with each transform's input and output rounded, as a TPU's products might.

    python scripts/benchmarks/fft_bits.py DRY_FOLDER WET... [--bits 7 15 23] [--prior voice]

Each wet file has a dry one of its name in the folder. Cells are the percentage of the mel distance that is removed.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import loudar_jax as lj
from loudar_jax.audio.reading import read_audio

EXACT = {name: getattr(jnp.fft, name) for name in ("fft", "rfft", "irfft")}


def rounding(transform: Callable[..., Any], bits: int) -> Callable[..., Any]:
    def rounded(x: jax.Array) -> jax.Array:
        return (
            jax.lax.complex(rounded(x.real), rounded(x.imag))
            if jnp.iscomplexobj(x)
            else jax.lax.reduce_precision(x, 8, bits)
        )

    return lambda x, *more, **keywords: rounded(transform(rounded(jnp.asarray(x)), *more, **keywords))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dry", type=Path)
    parser.add_argument("wet", type=Path, nargs="+")
    parser.add_argument("--bits", type=int, nargs="+", default=[7, 15, 23], help="of the mantissa: bfloat16 has 7")
    parser.add_argument("--prior", default="voice")
    arguments = parser.parse_args()
    takes = [read_audio(path) for path in arguments.wet]
    print("| Bits |", " | ".join(path.parent.name for path in arguments.wet), "|")
    for bits in arguments.bits:
        jax.clear_caches()
        vars(jnp.fft).update({name: rounding(transform, bits) for name, transform in EXACT.items()})
        results, cells = list(lj.restore_many(takes, arguments.prior)), []
        vars(jnp.fft).update(EXACT)
        for path, (wet, rate), result in zip(arguments.wet, takes, results, strict=True):
            dry = read_audio(arguments.dry / path.name)[0][:, 0]
            cells.append(1 - lj.mel_distance(dry, result[:, 0], rate) / lj.mel_distance(dry, wet[:, 0], rate))
        print(f"| {bits} |", " | ".join(f"{100 * cell:.0f}" for cell in cells), "|", flush=True)


if __name__ == "__main__":
    main()
