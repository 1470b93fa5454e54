#!/usr/bin/env python3
"""Time `loudar restore`, start-up included, and see how time and memory grow with length. Run it on a quiet machine.

    python scripts/benchmarks/restore.py [--prior voice] [--seconds 180 600]

The audio is a synthetic phrase, repeated, with no clipping or echo to repair. Exits with 1 if a target is missed.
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

from loudar_jax.audio.info import AudioInfo, Encoding
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.audio.writing import write_stream

RATE = 48_000
COLD_SECONDS = 60  # enough to fill a batch, so that it compiles what the longer runs need
BUDGET_GFLOP = 60  # of float32 matmul, for a second of audio
TIME_ALLOWANCE, MEMORY_GROWTH, MEMORY_GB = 1.1, 1.3, 2.0


class Run(NamedTuple):
    audio_seconds: int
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


def measure(prior: str, seconds: int, channels: int, folder: Path) -> Run:
    phrases = np.stack([sung_phrase(6, RATE, seed) for seed in range(channels)], axis=1) / 4
    blocks = (phrases[second % 6 * RATE :][:RATE] for second in range(seconds))
    write_stream(folder / "take.wav", blocks, AudioInfo(RATE, channels, seconds * RATE, Encoding("WAV", "PCM_24")))
    command = [sys.executable, "-m", "loudar_jax", "restore", folder / "take.wav", "--prior", prior, "--overwrite"]
    start = time.perf_counter()
    process = subprocess.Popen(command, env={**os.environ, "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")})
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("loudar restore failed.")
    return Run(seconds, time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--prior", default="voice")
    parser.add_argument("--seconds", type=int, nargs=2, default=[180, 600], metavar=("SHORT", "LONG"))
    parser.add_argument("--channels", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        cold, short, long = (
            measure(arguments.prior, seconds, arguments.channels, Path(folder))
            for seconds in (COLD_SECONDS, *arguments.seconds)
        )
    gflops = matmul_gflops()  # last, so that this process holds no device while the command runs
    print(f"float32 matmul: {gflops:.0f} GFLOP/s")
    for cache, run in ("empty", cold), ("warm", short), ("warm", long):
        print(f"{run.audio_seconds} s of audio, {cache} compile cache: {run.seconds:.1f} s, {run.peak_gb:.2f} GB")
    longer = long.audio_seconds / short.audio_seconds
    targets = {
        "GFLOP of matmul time for a second of audio": (short.seconds / short.audio_seconds * gflops, BUDGET_GFLOP),
        "time, long over short": (long.seconds / short.seconds, TIME_ALLOWANCE * longer),
        "peak memory, long over short": (long.peak_gb / short.peak_gb, MEMORY_GROWTH),
        "peak memory in GB": (max(long.peak_gb, cold.peak_gb), MEMORY_GB),
    }
    for name, (value, limit) in targets.items():
        print(f"{name}: {value:.2f} (at most {limit:.3g}: {'met' if value <= limit else 'MISSED'})")
    sys.exit(any(value > limit for value, limit in targets.values()))


if __name__ == "__main__":
    main()
