#!/usr/bin/env python3
"""Time restoration from disk to disk, and see how time and memory grow with length. Run it on a quiet machine.

    python scripts/benchmark_restore.py [--prior voice] [--seconds 60 600]

The audio is a synthetic phrase, repeated: the work does not depend on what is sung. Each length runs in a
process of its own, so that its peak memory is its own. Exits with 1 if a target is missed.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loudar_jax.audio.info import AudioInfo, Encoding
from loudar_jax.audio.synth import sung_phrase
from loudar_jax.audio.writing import write_stream

RATE = 48_000
BUDGET_GFLOP = 60  # of float32 matmul, for a second of audio
TIME_ALLOWANCE, MEMORY_GROWTH, MEMORY_GB = 1.1, 1.3, 2.0


class Run(NamedTuple):
    first_call: float  # seconds for one segment, with tracing and compiling
    seconds: float
    peak_gb: float
    gflops: float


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


def measure(prior_name: str, seconds: int, channels: int, folder: Path) -> Run:
    from loudar_jax.restoration.folders import restore_files
    from loudar_jax.weights.loading import load_prior

    prior = load_prior(prior_name)
    phrases = np.stack([sung_phrase(6, RATE, seed) for seed in range(channels)], axis=1) / 4

    def restore(length: int) -> float:
        blocks = (phrases[second % 6 * RATE :][:RATE] for second in range(length))
        write_stream(folder / "take.wav", blocks, AudioInfo(RATE, channels, length * RATE, Encoding("WAV", "PCM_24")))
        start = time.perf_counter()
        (outcome,) = restore_files(folder / "take.wav", prior=prior, overwrite=True, batch_size=1)
        if outcome.error:
            raise outcome.error
        return time.perf_counter() - start

    first_call, elapsed = restore(1), restore(seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(first_call, elapsed, peak / 1e9, matmul_gflops())


def in_new_process(prior: str, seconds: int, channels: int, folder: Path) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, prior, seconds, channels, folder).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--prior", default="voice")
    parser.add_argument("--seconds", type=int, nargs=2, default=[60, 600], metavar=("SHORT", "LONG"))
    parser.add_argument("--channels", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        # The first process fills a new compile cache, so that the compiler's memory hides no growth in the others.
        os.environ.update(JAX_COMPILATION_CACHE_DIR=f"{folder}/cache", JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
        cold, short, long = (
            in_new_process(arguments.prior, seconds, arguments.channels, Path(folder))
            for seconds in (1, *arguments.seconds)
        )
    gflops = max(run.gflops for run in (cold, short, long))
    print(f"float32 matmul: {gflops:.0f} GFLOP/s")
    print(f"one segment: {cold.seconds:.2f} s; its first call: {cold.first_call:.1f} s and {cold.peak_gb:.2f} GB")
    print(f"first call from the compile cache: {short.first_call:.1f} s")
    for seconds, run in zip(arguments.seconds, (short, long), strict=True):
        print(
            f"{seconds} s of audio: {run.seconds:.1f} s, {run.seconds / seconds:.3f} s a second, {run.peak_gb:.2f} GB"
        )
    short_seconds, long_seconds = arguments.seconds
    targets = {
        "GFLOP of matmul time for a second of audio": (long.seconds / long_seconds * gflops, BUDGET_GFLOP),
        "time, long over short": (long.seconds / short.seconds, TIME_ALLOWANCE * long_seconds / short_seconds),
        "peak memory, long over short": (long.peak_gb / short.peak_gb, MEMORY_GROWTH),
        "peak memory in GB": (max(long.peak_gb, cold.peak_gb), MEMORY_GB),
    }
    for name, (value, limit) in targets.items():
        print(f"{name}: {value:.2f} (at most {limit:.3g}: {'met' if value <= limit else 'MISSED'})")
    sys.exit(any(value > limit for value, limit in targets.values()))


if __name__ == "__main__":
    main()
