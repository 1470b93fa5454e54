#!/usr/bin/env python3
"""Time `loudar restore`: its start-up, a second of audio, and how both grow with length. Run it on a quiet machine.

    python scripts/benchmarks/restore.py [--prior voice] [--seconds 60 240] [--takes FILE...]

Start-up is the time on a 5 s clip, less 5 s of the long take, in units of `python -c "import jax.numpy"`. The audio is
a synthetic phrase, or the takes given, repeated. Exits with 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.formats import AudioInfo, Encoding
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.samples import resample
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.audio.writing import write_stream

RATE = 48_000
CLIP_SECONDS = 5


class Run(NamedTuple):
    seconds: float
    peak_gb: float


def matmul_gflops(size: int = 2048) -> float:
    import jax

    multiply = jax.jit(lambda a: jax.numpy.matmul(a, a, precision="highest"))
    matrix = jax.device_put(np.ones((size, size), np.float32))
    times = []
    for _ in range(8):
        start = time.perf_counter()
        multiply(matrix).block_until_ready()
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times) / 1e9


def timed(*arguments: object, status: int = 0) -> Run:
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.DEVNULL)
    _, ended, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(ended) != status:
        sys.exit(f"This failed: python {' '.join(map(str, arguments))}")
    return Run(time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))


def write_take(path: Path, mono: np.ndarray, seconds: int, channels: int, damaged: bool = False) -> Path:
    phrases = np.stack([np.roll(mono, channel * RATE) for channel in range(channels)], axis=1)
    if damaged:  # so that both waveform repairs have work
        phrases = np.clip(phrases + 0.3 * np.roll(phrases, RATE // 3, axis=0), -phrases.std(), phrases.std())
    blocks = (phrases.take(np.arange(RATE) + second * RATE, axis=0, mode="wrap") / 4 for second in range(seconds))
    write_stream(path, blocks, AudioInfo(RATE, channels, seconds * RATE, Encoding("WAV", "PCM_24")))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--prior", default="voice")
    parser.add_argument("--seconds", type=int, nargs=2, default=[60, 240], metavar=("SHORT", "LONG"))
    parser.add_argument("--channels", type=int, default=1)
    parser.add_argument("--takes", type=Path, nargs="+", default=[], metavar="FILE", help="Recordings, to be joined.")
    arguments = parser.parse_args()
    takes = [resample(audio.mean(axis=1), rate, RATE) for audio, rate in map(read_audio, arguments.takes)]
    mono = np.concatenate(takes or [sung_phrase(6, RATE)])
    short, long = arguments.seconds

    def restore(seconds: int, *flags: str, damaged: bool = False) -> Run:
        take = write_take(Path(folder, "take.wav"), mono, seconds, arguments.channels, damaged)
        return timed("-m", "loudar_jax", "restore", take, "--prior", arguments.prior, "--overwrite", *flags)

    with tempfile.TemporaryDirectory() as folder:
        os.environ["LOUDAR_CACHE"] = folder
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        unit = min(timed("-c", "import jax.numpy") for _ in range(3)).seconds
        refusal = min(timed("-m", "loudar_jax", "restore", Path(folder, "none.wav"), status=1) for _ in range(3))
        first, later = restore(CLIP_SECONDS), min(restore(CLIP_SECONDS) for _ in range(2))
        restore(short), restore(short, "--fast")  # a full batch has programs of its own
        shorter, longer, damaged = restore(short), restore(long), restore(short, damaged=True)
        fast = restore(long, "--fast")
    gflops = matmul_gflops()  # last, so that this process holds no device while the command runs
    a_second = (longer.seconds - shorter.seconds) / (long - short)
    start_up = later.seconds - CLIP_SECONDS * a_second
    print(f"float32 matmul: {gflops:.0f} GFLOP/s; importing jax.numpy: {unit:.2f} s")
    print(f"A {CLIP_SECONDS} s clip: {first.seconds:.1f} s the first time, then {later.seconds:.1f} s")
    print(f"{long} s: {longer.seconds:.1f} s, or {fast.seconds:.1f} s with --fast")
    print(f"GFLOP more a second, clipped and with an echo: {(damaged.seconds - shorter.seconds) / short * gflops:.1f}")
    targets = {
        "Start-up in imports, first run": ((first.seconds - CLIP_SECONDS * a_second) / unit, 5),
        "Start-up in imports, later runs": (start_up / unit, 2),
        "Refusing a missing file, in imports": (refusal.seconds / unit, 0.5),
        "GFLOP for a second of the long take": (
            (longer.seconds - start_up) / long * gflops,
            10 + 20 * arguments.channels,
        ),
        "The same with --fast": ((fast.seconds - start_up) / long * gflops, 8),
        "Peak memory, long over short": (longer.peak_gb / shorter.peak_gb, 1.3),
        "Peak memory in GB": (max(longer.peak_gb, first.peak_gb), 2),
    }
    for name, (value, limit) in targets.items():
        print(f"{name}: {value:.2f} (at most {limit:.3g}: {'met' if value <= limit else 'MISSED'})")
    sys.exit(any(value > limit for value, limit in targets.values()))


if __name__ == "__main__":
    main()
