"""Compare each trial with its reference, and say what a bug report needs.

The references come from a process of their own, since JAX chooses its devices once.
"""

import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from loudar_jax.backend.precision import resolve_precision
from loudar_jax.checking.trials import TRIALS, Setting
from loudar_jax.errors import LoudarError, one_line
from loudar_jax.storage.locations import scratch_folder
from loudar_jax.training.planning.slices import slice_at_hand

# The least agreement, in dB. Rounded operands give about 45 where float32 was asked for, and 21 through M2L.
LEAST_DB = {"float32": 55.0, "bfloat16": 15.0}
# The first is of what was removed: a stage chooses among a few shares, and rounding can tip that.
# The second is what 15 bits give. scripts/benchmarks/fft_bits.py shows what fewer cost.
LEAST_DB_OF = {"restore": 15.0, "fft": 85.0}
MOST_DB = 150.0


def describe_machine(precision: str) -> dict[str, Any]:
    device, precision = jax.local_devices()[0], resolve_precision(precision)
    return {
        "platform": device.platform,
        "devices": jax.local_device_count(),
        "device_kind": device.device_kind,
        "precision": precision,
        "matmul_gflops": round(slice_at_hand(precision).flops / 1e9),
        "system": platform.platform(),
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in ("loudar-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint")},
    }


def run_checks(machine: dict[str, Any], quick: bool, names: Sequence[str] = tuple(TRIALS)) -> Iterator[dict[str, Any]]:
    setting = Setting(quick, machine["precision"], machine["devices"] * (1 if machine["platform"] == "cpu" else 4))
    setting = setting._replace(rows=max(setting.rows, 2))
    for name, expected in references(names, setting).items():
        least = LEAST_DB_OF.get(name, LEAST_DB[setting.precision])
        try:
            results, seconds, flops = TRIALS[name](setting)
            agreement = min(_agreement_db(*pair) for pair in zip(expected, results, strict=True))
        except Exception as error:  # A backend fails in ways of its own, and the other checks still have their say.
            yield {"name": name, "passed": False, "seconds": 0.0, "error": one_line(error)}
            continue
        yield {
            "name": name,
            "passed": agreement >= least,
            "seconds": round(seconds, 4),
            "agreement_db": round(agreement, 1),
            "least_db": least,
            "matmul_share": flops and round(flops / seconds / 1e9 / max(machine["matmul_gflops"], 1), 3),
            "peak_gb": _peak_gb(),
        }


def _agreement_db(expected: np.ndarray, result: Any) -> float:
    error = np.sum(np.square(np.asarray(result, np.float64) - expected)) / np.sum(np.square(expected, dtype=np.float64))
    return float(-10 * np.log10(max(error, 10 ** (-MOST_DB / 10)))) if np.isfinite(error) else -MOST_DB


def _peak_gb() -> float | None:
    """The peak memory so far, of the first device or, on a CPU, of the process."""
    if peak := (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return round(peak / 1e9, 2)
    if sys.platform == "win32":
        return None
    import resource

    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6), 2)


def references(names: Sequence[str], setting: Setting) -> dict[str, list[np.ndarray]]:
    exact = setting._replace(precision="float32", is_reference=True)
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "XLA_FLAGS": ""}
    with scratch_folder() as folder:
        call = [sys.executable, "-m", __name__, str(folder), json.dumps(exact), *names]
        done = subprocess.run(call, env=environment, capture_output=True, text=True, errors="replace")
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2] or f"status {done.returncode}"
            raise LoudarError(f"The reference on the CPU failed ({cause}). If memory is short, try --quick.")
        return {name: list(np.load(folder / f"{name}.npz").values()) for name in names}


if __name__ == "__main__":
    for name in sys.argv[3:]:
        np.savez(Path(sys.argv[1], name), *TRIALS[name](Setting(*json.loads(sys.argv[2]))).results)
