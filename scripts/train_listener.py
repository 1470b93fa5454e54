#!/usr/bin/env python3
"""Train the listener. Run it from a folder of audio that is laid out as docs/listener.md says.

python scripts/train_listener.py render SHARDS --examples 20000
python scripts/train_listener.py fit SHARDS listener.safetensors
"""

import argparse
from pathlib import Path

from listener_training.examples import render
from listener_training.fitting import train

from loudar_jax.backend.cpu import keep_freed_memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    jobs = parser.add_subparsers(dest="job", required=True)
    rendering = jobs.add_parser("render", help="add examples to a folder of shards, keeping those that are there")
    rendering.add_argument("shards", type=Path)
    rendering.add_argument("--examples", type=int, default=20_000)
    fitting = jobs.add_parser("fit", help="train on the shards, and print the held-out figures")
    fitting.add_argument("shards", type=Path)
    fitting.add_argument("output", type=Path)
    fitting.add_argument("--steps", type=int, default=4000)
    arguments = parser.parse_args()
    keep_freed_memory()
    if arguments.job == "render":
        render(arguments.shards, arguments.examples)
    elif arguments.output.exists():
        parser.error(f"{arguments.output} exists. Give a new name.")
    else:
        train(arguments.shards, arguments.output, arguments.steps)


if __name__ == "__main__":
    main()
