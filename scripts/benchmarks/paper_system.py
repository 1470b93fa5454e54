"""Time the paper's system beside the same loop in PyTorch, with the same random weights, on this machine.

    python scripts/benchmarks/paper_system.py [restore step inner codec clip train] [--json FILE]

The peer needs the packages that scripts/check_parity.py names; without them, only loudar-jax is timed. Each side has a
process of its own, and their runs alternate. A variant's first run, which compiles, is reported apart.
"""

import argparse
import importlib
import importlib.util
import json
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

WORKS = {
    "matmul": "a product of two square matrices",
    "restore": "the bundled `voice` prior, for a second of singing in a hall",
    "step": "a sampler step, for one clip",
    "inner": "the 10 updates of an M-step",
    "codec": "M2L encoding and decoding, for a second of audio",
    "clip": "a whole clip: encoding, every step, decoding",
    "train": "a training step",
}
PAPER = {"width": 512, "depth": 16, "heads": 16, "frames": 128, "steps": 300, "train_batch": 16, "matrix": 2048}
TINY = {"width": 32, "depth": 1, "heads": 1, "frames": 8, "steps": 3, "train_batch": 4, "matrix": 256}
OURS, PEER = "jax", "pytorch"

_variants: dict[str, tuple[Callable[[], Any], float]] = {}  # in a worker: what to run, and the units of work in a run


def _prepare(side: str, work: str, setup: dict[str, Any]) -> tuple[list[str], dict[str, Any]]:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The two sides share a GPU.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    module = importlib.import_module(f"side_{side}")
    _variants.update(getattr(module, work, lambda _: {})(setup))  # The peer has no bundled prior.
    return list(_variants), module.describe()


def worthwhile_precisions() -> list[str]:
    """Without units for bfloat16, PyTorch takes hundreds of times longer over it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:  # so that we hold no device
        return list(dict.fromkeys(["float32", worker.submit(_best_precision).result()]))


def _best_precision() -> str:
    return importlib.import_module("loudar_jax.backend.precision").resolve_precision("auto")


def available_sides() -> list[str]:
    return [OURS, PEER] if all(map(importlib.util.find_spec, ("torch", "stable_audio_tools", "linear_cae"))) else [OURS]


def _run(variant: str) -> tuple[float, float]:
    """Seconds for the run, and for a unit of work."""
    run, units = _variants[variant]
    began = time.perf_counter()
    run()
    seconds = time.perf_counter() - began
    return seconds, seconds / units


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(work: str, sides: list[str], setup: dict[str, Any], rounds: int) -> dict[str, Any]:
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        workers = {side: stack.enter_context(ProcessPoolExecutor(1, spawn)) for side in sides}
        results: dict[str, Any] = {}
        for side, worker in workers.items():
            names, about = worker.submit(_prepare, side, work, setup).result()
            results[side] = {**about, "variants": {name: {"runs": []} for name in names}}
        entries = [(side, name, entry) for side in sides for name, entry in results[side]["variants"].items()]
        for side, name, entry in entries:
            try:
                entry["first_run"], _ = workers[side].submit(_run, name).result()
            except Exception as error:
                if side == OURS:
                    raise
                entry["failed"] = str(error)[:200]  # torch.compile needs a C++ compiler, for one.
        for _ in range(rounds):
            for side, name, entry in entries:
                if "failed" not in entry:
                    entry["last_run"], per_unit = workers[side].submit(_run, name).result()
                    entry["runs"].append(per_unit)
        for _, _, entry in entries:
            if entry["runs"]:
                entry["median"] = statistics.median(entry["runs"])
                entry["compile"] = max(entry["first_run"] - entry.pop("last_run"), 0)
        for side, worker in workers.items():
            results[side]["peak_host_megabytes"] = worker.submit(_peak_megabytes).result()
    return results


def best(side: dict[str, Any], prefix: str = "") -> float | None:
    variants = side["variants"].items()
    return min((v["median"] for name, v in variants if name.startswith(prefix) and "median" in v), default=None)


def summarise(work: str, sides: dict[str, Any], report: dict[str, Any]) -> dict[str, float]:
    """Ratios between the sides' best variants, and our share of the matmul speed."""
    summary, ours, sizes = {}, sides[OURS], report["sizes"]
    if work == "matmul":
        seconds = [best(side, "float32") for side in sides.values()]
        return {"float32 GFLOP/s": 2e-9 * sizes["matrix"] ** 3 / min(filter(None, seconds))}
    for label, prefix in ("float32", "float32"), ("bfloat16", "bfloat16"), ("best of each", ""):
        if PEER in sides and (peer := best(sides[PEER], prefix)) and (own := best(ours, prefix)):
            summary[f"times PyTorch's speed, {label}"] = peer / own
    if (gflop := plain_gflop(sizes).get(work)) and (own := best(ours, "float32")):
        summary["share of the matmul limit, float32"] = gflop / own / report["matmul"]["summary"]["float32 GFLOP/s"]
    if work == "inner" and "step" in report:
        summary["share of a float32 step"] = best(ours) / best(report["step"]["sides"][OURS], "float32")
    return summary


def plain_gflop(sizes: dict[str, int]) -> dict[str, float]:
    """The multiplications and additions of the textbook algorithms. M2L's count is for the released sizes."""
    if sizes != PAPER:
        return {}
    forward, codec = 2e-9 * sizes["depth"] * 16 * sizes["width"] ** 2 * (sizes["frames"] + 1), 500 + 3450
    clip, train = codec + 2 * forward * sizes["steps"], 3 * forward * sizes["train_batch"]
    return {"step": 2 * forward, "codec": codec / (525_824 / 48_000), "clip": clip, "train": train}


def show(work: str, result: dict[str, Any]) -> None:
    print(f"\n{work}: seconds for {WORKS[work]}")
    for side, measured in result["sides"].items():
        for name, entry in measured["variants"].items():
            if "failed" in entry:
                print(f"  {side:8}{name:30} failed: {entry['failed']!r}")
                continue
            spread = f"{min(entry['runs']):.4g} to {max(entry['runs']):.4g}"
            print(f"  {side:8}{name:30}{entry['median']:10.4g}  ({spread}), compiling {entry['compile']:.1f} s")
        if measured["variants"]:
            print(f"  {side:8}peak host memory {measured['peak_host_megabytes']:.0f} MB, on {measured['device']}")
    for label, value in result["summary"].items():
        print(f"  {label}: {value:.3g}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("works", nargs="*", default=["step", "inner", "codec", "train"], help="`clip` takes minutes")
    parser.add_argument("--rounds", type=int, default=5, help="timed runs of each variant")
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 4], help="clips in a sampler step")
    parser.add_argument("--parts", type=int, nargs="+", default=[1, 4], choices=[1, 2, 4], help="of a training batch")
    parser.add_argument("--precisions", nargs="+", choices=["float32", "bfloat16"], help="default: by the hardware")
    parser.add_argument("--codec-frames", type=int, default=32, help="latent frames for `codec`; 128 are 11 s")
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile, which takes minutes")
    parser.add_argument("--tiny", action="store_true", help="small networks, to try the script")
    parser.add_argument("--json", type=Path)
    options = parser.parse_args()
    if not set(options.works) <= set(WORKS) or min(options.rounds, options.codec_frames, *options.batches) < 1:
        parser.error(f"the works are {', '.join(WORKS)}, and numbers must be at least 1")
    options.precisions = options.precisions or worthwhile_precisions()
    sizes = TINY if options.tiny else PAPER
    report: dict[str, Any] = {"format_version": 1, "machine": platform.platform(), "sizes": sizes}
    with tempfile.TemporaryDirectory() as folder:
        setup = {**vars(options), **sizes, "folder": Path(folder)}
        for work in (work for work in WORKS if work in ("matmul", *options.works)):
            sides = measure(work, available_sides(), setup, options.rounds)
            report[work] = {"sides": sides, "summary": summarise(work, sides, report)}
            show(work, report[work])
            if options.json:
                options.json.write_text(json.dumps(report, indent=2) + "\n")


if __name__ == "__main__":
    main()
