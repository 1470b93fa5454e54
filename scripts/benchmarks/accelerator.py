#!/usr/bin/env python3
"""Print the accelerator table: a restore, the paper's sampler and a training step, beside compiled PyTorch.

    python scripts/benchmarks/accelerator.py [--batch 16]

It needs no data or network. Each row is printed once it is measured, and none is begun after `--minutes`.
The peer needs the packages that scripts/check_parity.py names. paper_system.py has more rows and variants.
"""

import argparse
import tempfile
import time
from pathlib import Path

from paper_system import OURS, PAPER, PEER, TINY, WORKS, available_sides, best, measure, worthwhile_precisions

ROUNDS = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--batch", type=int, default=16, help="clips that are restored or sampled at once")
    parser.add_argument("--minutes", type=float, default=5, help="after which no more rows are begun")
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    parser.add_argument("--tiny", action="store_true", help="small networks, to try the script")
    options, began = parser.parse_args(), time.monotonic()
    precision, sides = worthwhile_precisions()[-1], available_sides()
    print(f"| Seconds, in {precision} | loudar-jax | PyTorch's best | Ratio | Our first run | Device |\n{'|---' * 6}|")
    with tempfile.TemporaryDirectory() as folder:
        setup = {**vars(options), **(TINY if options.tiny else PAPER), "folder": Path(folder)}
        setup |= {"precisions": [precision], "batches": [options.batch], "parts": [1]}
        for work in ("restore", "step", "train"):
            if time.monotonic() - began > 60 * options.minutes:
                print(f"| {WORKS[work]} | not begun | | | | |")
                continue
            results = measure(work, [OURS] if work == "restore" else sides, setup, ROUNDS)
            own, peer = best(results[OURS]), best(results[PEER]) if PEER in results else None
            (variant,) = results[OURS]["variants"].values()
            beside = f"{peer:.3g} | {peer / own:.2f}×" if peer else "|"
            device = "{device}, JAX {version}".format(**results[OURS])
            print(f"| {WORKS[work]} | {own:.3g} | {beside} | {variant['first_run']:.0f} | {device} |", flush=True)
    print(f"\nIn {(time.monotonic() - began) / 60:.1f} minutes, at a batch of {options.batch}.")


if __name__ == "__main__":
    main()
