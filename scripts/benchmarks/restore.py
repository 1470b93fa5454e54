#!/usr/bin/env python3
"""Time `loudar restore`: its start-up, a second of audio, and its memory. Run it on a quiet machine.

    python scripts/benchmarks/restore.py TAKE... [--dry TAKE...] [--seconds 60 600] [--files 200]

The takes are joined and repeated to each length. Start-up is the time on a 5 s clip, less 5 s of the long take, in
units of `python -c "import jax.numpy"`. The folder has files of mixed lengths, rates and channels, cut from the takes.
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
from loudar_jax.audio.writing import write_stream

RATE = 48_000
CLIP_SECONDS = 5

# The command, which then leaves in a file the seconds during which some compiled program was running.
WATCHED = """
import atexit, sys, time, jax
from loudar_jax.cli import main
from loudar_jax.restoration.batching import Batcher

spans, compiled = [], Batcher._compiled

def watched(*arguments):
    rows, program = compiled(*arguments)
    def run(*inputs):
        start, results = time.perf_counter(), jax.block_until_ready(program(*inputs))
        spans.append((start, time.perf_counter()))
        return results
    return rows, run

@atexit.register
def note():
    total = reached = 0
    for start, stop in sorted(spans):
        total, reached = total + max(stop - max(start, reached), 0), max(reached, stop)
    open(sys.argv[1], "w").write(str(total))

Batcher._compiled = watched
main(sys.argv[2:])
"""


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


def timed(*arguments: object) -> Run:
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, ended, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(ended):
        sys.exit(f"This failed: python {' '.join(map(str, arguments))}")
    return Run(time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))


def joined(paths: list[Path]) -> np.ndarray:
    return np.concatenate([resample(audio.mean(axis=1), rate, RATE) for audio, rate in map(read_audio, paths)])


def write_take(path: Path, mono: np.ndarray, seconds: int, rate: int = RATE, channels: int = 1) -> Path:
    phrases = np.stack([np.roll(resample(mono, RATE, rate), 7 * channel) for channel in range(channels)], axis=1)
    blocks = (phrases.take(np.arange(rate) + second * rate, axis=0, mode="wrap") / 2 for second in range(seconds))
    write_stream(path, blocks, AudioInfo(rate, channels, seconds * rate, Encoding("WAV", "PCM_24")))
    return path


def write_folder(folder: Path, mono: np.ndarray, files: int) -> Path:
    rng = np.random.default_rng(0)
    for number in range(files):
        seconds, rate = round(2 * 10 ** rng.random() ** 3), int(rng.choice([16_000, 44_100, 48_000]))
        stretch = np.roll(mono, -rng.integers(len(mono)))[: seconds * RATE]
        write_take(folder / f"{number}.wav", stretch, seconds, rate, 1 + (rng.random() < 0.25))
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("takes", type=Path, nargs="+", help="Recordings with a reverb.")
    parser.add_argument("--dry", type=Path, nargs="+", help="Recordings with none of the stages' effects.")
    parser.add_argument("--seconds", type=int, nargs=2, default=[60, 600], metavar=("SHORT", "LONG"))
    parser.add_argument("--files", type=int, default=200)
    arguments = parser.parse_args()
    mono, (short, long) = joined(arguments.takes), arguments.seconds

    def restore(mono: np.ndarray, seconds: int, *flags: str) -> Run:
        take = write_take(Path(folder, "take.wav"), mono, seconds)
        return timed("-m", "loudar_jax", "restore", take, "--overwrite", *flags)

    def show(name: str, figure: str) -> None:
        print(f"{name}: {figure}", flush=True)

    with tempfile.TemporaryDirectory() as folder:
        os.environ["LOUDAR_CACHE"] = folder
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        unit = min(timed("-c", "import jax.numpy") for _ in range(3)).seconds
        first, later = restore(mono, CLIP_SECONDS), min(restore(mono, CLIP_SECONDS) for _ in range(2))
        compiling, shorter, longer = restore(mono, short), restore(mono, short), restore(mono, long)
        gflops, a_second = matmul_gflops(), (longer.seconds - shorter.seconds) / (long - short)
        show("Units", f"an import takes {unit:.2f} s, and float32 matmul runs at {gflops:.0f} GFLOP/s")
        for name, run in {"the first run ever": first, "a later run": later}.items():
            show(f"Start-up of {name}", f"{(run.seconds - CLIP_SECONDS * a_second) / unit:.1f} imports")
        show("A second of mono", f"{a_second * gflops:.1f} GFLOP")
        show(f"Peak memory for {short} s and {long} s", f"{compiling.peak_gb:.2f} and {longer.peak_gb:.2f} GB")
        if arguments.dry:
            full, fast = (min(restore(joined(arguments.dry), short, *x) for _ in range(2)) for x in ((), ("--fast",)))
            show("With none of the stages' effects, over --fast", f"{full.seconds / fast.seconds:.2f}")
        files, note = write_folder(Path(folder, "files"), mono, arguments.files), Path(folder, "busy")
        first = timed("-m", "loudar_jax", "restore", files, "-o", Path(folder, "first"))
        show(f"A folder of {arguments.files}, with its compiling", f"{first.seconds:.0f} s, in {first.peak_gb:.2f} GB")
        run = timed("-c", WATCHED, note, "restore", files)
        show("The same again", f"{run.seconds:.0f} s, in {run.peak_gb:.2f} GB")
        show("Of that, outside compiled programs", f"{1 - float(note.read_text()) / run.seconds:.0%}")


if __name__ == "__main__":
    main()
