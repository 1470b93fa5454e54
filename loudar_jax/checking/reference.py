"""The right answers. They come from a process of their own, since JAX chooses its devices once."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from loudar_jax.checking.trials import TRIALS, Setting
from loudar_jax.errors import LoudarError
from loudar_jax.storage.locations import scratch_folder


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
