"""What each piece of CPU tuning in loudar_jax/backend gains: the time without it, over the time with all of them.

python scripts/benchmarks/cpu_tuning.py [--rounds 3]
"""

import argparse
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

from loudar_jax.backend import cpu, operations, products
from loudar_jax.checking.trials import random_params
from loudar_jax.hybrid.networks import cells, unet
from loudar_jax.hybrid.networks.two_stage import TwoStage
from loudar_jax.models import dit
from loudar_jax.models.estimators import parameter_shapes

WITHOUT: dict[str, list[tuple[Any, str, Any]]] = {
    "nothing": [],
    "the product primitive": [(operations, "product", lambda s, a, b, bfloat16: _plain(a, b, spec=s))],
    "pin": [(module, "pin", lambda x: x) for module in (dit, unet, cells)],
    "our attention": [(operations, "attend_on_cpu", operations.attend_by_library)],
}
_plain = partial(products._plain_product, bfloat16=False)


def works() -> dict[str, tuple[Callable[..., Any], Any, np.ndarray]]:
    """Each is a function, its weights and its input."""
    paper, hybrid, rng = dit.DiT(), TwoStage(), np.random.default_rng(0)
    weights = jax.device_put(random_params(parameter_shapes(paper, 64, False)))
    own = jax.device_put(random_params(parameter_shapes(hybrid, 128, False)))
    z, mel = rng.standard_normal((2, 128, 64), np.float32), rng.standard_normal((384, 128), np.float32)

    def of_paper(params: Any, z: jax.Array) -> jax.Array:
        return (paper.apply({"params": params}, z, 0.5) ** 2).sum()

    def of_hybrid(params: Any, z: jax.Array) -> jax.Array:
        return (hybrid.apply({"params": params}, z, z, method="change") ** 2).sum()

    return {
        "DiT, sampling": (jax.grad(of_paper, 1), weights, z[0]),
        "DiT, training": (jax.grad(lambda params, z: jax.vmap(of_paper, (None, 0))(params, z).sum()), weights, z),
        "U-Net, training": (jax.grad(of_hybrid), own, mel),
    }


def compiled(changes: list[tuple[Any, str, Any]], function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(patch.object(*change))
        program = jax.jit(lambda *x: function(*x), compiler_options=cpu.low_memory_options()).lower(*arguments)
    return partial(program.compile(), *arguments)


def seconds(programs: list[Callable[[], Any]], rounds: int) -> np.ndarray:
    """The best of each, taking turns."""
    times = []
    for program in programs * (rounds + 1):
        began = time.perf_counter()
        jax.block_until_ready(program())
        times.append(time.perf_counter() - began)
    return np.reshape(times, (-1, len(programs))).min(axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    programs = {name: [compiled(changes, *work) for changes in WITHOUT.values()] for name, work in works().items()}
    untuned = {name: seconds(each[:1], rounds)[0] for name, each in programs.items()}
    cpu.keep_freed_memory()  # It cannot be undone, so it comes last.
    cpu.reuse_training_memory()
    print("| Without | Seconds with all |", " | ".join(list(WITHOUT)[1:]), "| mallopt |")
    for name, each in programs.items():
        best, *others = seconds(each, rounds)
        print(f"| {name} | {best:.3f} |", " | ".join(f"{x / best:.2f}" for x in (*others, untuned[name])), "|")


if __name__ == "__main__":
    main()
