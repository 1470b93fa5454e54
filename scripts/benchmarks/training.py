"""The figures in docs/training.md. Give one of the commands below; none needs an accelerator or a download."""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import soundfile as sf
from ml_collections import ConfigDict

from loudar_jax.priors.finding import BUNDLED
from loudar_jax.settings import parse_overrides
from loudar_jax.training.cluster.sharding import by_example, local_rows, make_assembler, make_mesh
from loudar_jax.training.config import load_config
from loudar_jax.training.data.batches import make_batches, prefetch
from loudar_jax.training.data.cache import SHARD_EXAMPLES, CachedExamples, Shard
from loudar_jax.training.data.sources import make_recipe, make_sources, read_split
from loudar_jax.training.encoding.encode import encode_corpus
from loudar_jax.training.events import Events
from loudar_jax.training.model import make_model, spec_of
from loudar_jax.training.outputs.metrics import read_metrics
from loudar_jax.training.preparing.run import prepare
from loudar_jax.training.step import Model, Trainer
from loudar_jax.training.train import train_prior

CLIPS_A_DEVICE = 16
PAPER_EXAMPLE = (1, 128, 64)


def model_of(config: ConfigDict) -> Model:
    return make_model(spec_of(config), config.compute)


def scale(options: argparse.Namespace) -> None:
    """Per-device memory and FLOPs of the paper's step, from the compiler, on simulated devices."""
    jax.config.update("jax_num_cpu_devices", max(options.devices))
    for count in options.devices:
        settings = {"batch": CLIPS_A_DEVICE * count, "compute.precision": "bfloat16"}
        config = load_config("paper", settings | parse_overrides(options.set))
        mesh = make_mesh(config, jax.devices("cpu")[:count])
        trainer = Trainer(model_of(config), config, mesh)
        batch = jax.ShapeDtypeStruct((config.batch, *PAPER_EXAMPLE), np.float32, sharding=by_example(mesh))
        lowered = trainer.step.lower(trainer.template, batch)
        compiled = lowered.compile({"xla_backend_optimization_level": 0})  # It is never run.
        memory = compiled.memory_analysis()
        print(
            f"{count} devices, {dict(mesh.shape)}: state and batch {memory.argument_size_in_bytes / 1e6:.0f} MB, "
            f"temporaries {memory.temp_size_in_bytes / 1e6:.0f} MB, "
            f"{compiled.cost_analysis()['flops'] / 1e9:.0f} GFLOP a device "
            f"({lowered.cost_analysis()['flops'] / 1e9 / count:.0f} before partitioning)",
            flush=True,
        )


def paper(options: argparse.Namespace) -> None:
    """Real steps of the paper's model and optimiser on one synthetic batch, with fixed noise."""
    config = load_config("paper", {"batch": 2} | parse_overrides(options.set))
    model = model_of(config)
    fixed = Model(model.init, lambda params, key, example, t: model.loss(params, jax.random.key(0), example, 0.5))
    trainer = Trainer(fixed, config, make_mesh(config))
    batch = np.random.default_rng(0).standard_normal((config.batch, *PAPER_EXAMPLE), np.float32)
    state = trainer.init(None)
    print(f"{sum(leaf.size for leaf in jax.tree.leaves(state.params)):,} parameters")
    for step in range(1, options.steps + 1):
        began = time.process_time()
        state, info = jax.block_until_ready(trainer.step(state, batch))
        print(f"step {step}: loss {info.loss:.4f}, {time.process_time() - began:.1f} CPU-s", flush=True)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


def memory(options: argparse.Namespace) -> None:
    """Peak memory of `loudar train` on a corpus of noise, and on one ten times as large (Linux)."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (options.minutes, 10 * options.minutes):
            data = Path(folder) / f"{minutes}"
            for index in range(6 * minutes):
                path = data / f"performer{index % 6}" / f"{index}.wav"
                path.parent.mkdir(parents=True, exist_ok=True)
                sf.write(path, rng.integers(-9999, 9999, 480_000, np.int16), 48_000)
            command = [sys.executable, "-m", "loudar_jax", "train", data, "-o", f"{data}.prior"]
            command += [f"--steps={options.steps}", *(f"--set={setting}" for setting in options.set)]
            # With a compile cache, the second run would be spared the compiler's memory.
            process = subprocess.Popen(command, env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"})
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit(1)
            records = read_metrics(Path(f"{data}.prior.training/metrics.jsonl"))
            print(
                f"{minutes} min of audio: peak memory {usage.ru_maxrss / 1e3:.0f} MB; "
                f"its last steps waited {records[-1]['input_wait_share']:.2%} of their time for input",
                flush=True,
            )


def loading(options: argparse.Namespace) -> None:
    """CPU time that a step's input takes. A run's metrics.jsonl says how much of that the step waits for."""
    run = prepare(Path(), options.config, parse_overrides(options.set), None, False)
    config, recipe = run.config, make_recipe(run.config, run.spec, run.codec, False)
    with tempfile.TemporaryDirectory() as folder:
        split = read_split(options.data, None, config, recipe, Path(folder), Events())
        source, _ = make_sources(split, recipe, run.codec, config, Path(folder), Events())
        batch_at = make_batches(source, 0, range(config.batch))
        batch = batch_at(0)
        began = time.process_time()
        for step in range(1, 9):
            batch_at(step)
        reading = (time.process_time() - began) / 8 / config.data.reuse
    trainer = Trainer(model_of(config), config, make_mesh(config))
    state, _ = jax.block_until_ready(trainer.step(trainer.init(None), batch))
    began = time.process_time()
    for _ in range(options.steps):
        state, _ = jax.block_until_ready(trainer.step(state, batch))
    computing = (time.process_time() - began) / options.steps
    print(f"input {1000 * reading:.1f} ms, step {1000 * computing:.0f} ms of CPU: {reading / computing:.1%}")


def _cached_rate(folder: Path, count: int, seconds: float) -> str:
    shards = [Shard(folder / f"{index}.npy", f"performer{index % 76}", SHARD_EXAMPLES) for index in range(count)]
    config = load_config("paper", {"batch": 4 * CLIPS_A_DEVICE})
    mesh = make_mesh(config)
    rows_at = make_batches(CachedExamples(shards, 1.0), 0, local_rows(mesh, config.batch))
    assemble = make_assembler(mesh, config.batch)
    with prefetch(lambda step: assemble(rows_at(step)), 0, 10**9) as batches:
        next(batches)
        began, steps, blocks = time.perf_counter(), 0, resource.getrusage(resource.RUSAGE_SELF).ru_inblock
        while (elapsed := time.perf_counter() - began) < seconds:
            next(batches)
            steps += 1
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    peak = int(status["VmHWM"].split()[0]) / 1e3
    examples, from_disk = steps * config.batch, 512 * (resource.getrusage(resource.RUSAGE_SELF).ru_inblock - blocks)
    share = from_disk / (4 * np.prod(PAPER_EXAMPLE) * examples)
    return f"{examples / elapsed:,.0f} examples a second, {share:.0%} from the disk, peak memory {peak:.0f} MB"


def cache(options: argparse.Namespace) -> None:
    """From the M2L cache to four devices, with a corpus and with ten times as much, each in a new process (Linux)."""
    latents = np.random.default_rng(0).standard_normal((SHARD_EXAMPLES, *PAPER_EXAMPLE), np.float32)
    os.environ |= {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    with tempfile.TemporaryDirectory() as folder:
        for count in (options.shards, 10 * options.shards):
            for index in range(count):
                np.save(Path(folder) / f"{index}.npy", latents)
            os.sync()
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rate = pool.submit(_cached_rate, Path(folder), count, options.seconds).result()
            print(f"{count * SHARD_EXAMPLES:,} examples, {count * latents.nbytes / 1e9:.1f} GB: {rate}", flush=True)


def batch(options: argparse.Namespace) -> None:
    """The exported weights' held-out loss after equal examples at batches 16 and 256, on four simulated devices."""
    jax.config.update("jax_num_cpu_devices", 4)
    given = parse_overrides(options.set)
    codec = {"codec.name": "learned", "codec.source": str(BUNDLED / "voice-latent"), "network.frames": 8}
    encode_corpus(options.data, options.output / "latents", "paper", codec | given)
    # The paper's optimiser, with the model, the run and the EMA's memory all made small.
    small = {"network": {"width": 64, "depth": 1, "heads": 2}, "ema": {"decay": 0.998, "ramp_examples": 200}}
    small |= {"examples": 102_400, "split.validation": 3, "log.previews": 0, "log.validation_examples": 512}
    small |= {"log.validate_every": 10**6, "checkpoint.every": 10**6}
    runs = [(16, 1, 16), (256, 4, 16), (256, 16, 16), (256, 1, 16), (256, 4, 256)]
    for size, factor, ema_examples in runs:
        own = {"batch": size, "optimizer.learning_rate": factor * options.learning_rate, "ema.examples": ema_examples}
        prior = options.output / f"{size}-{factor}-{ema_examples}"
        train_prior(options.output / "latents", prior, "paper", small | given | own)
        losses = json.loads((prior / "training.json").read_text())["validation"]
        print(f"{own}: {np.mean(list(losses.values())):.4f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands, parsers = parser.add_subparsers(required=True), {}
    for job in (scale, paper, memory, loading, cache, batch):
        parsers[job] = commands.add_parser(job.__name__, help=job.__doc__)
        parsers[job].add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
        parsers[job].set_defaults(job=job)
    for job, steps in ((paper, 6), (memory, 50), (loading, 5)):
        parsers[job].add_argument("--steps", type=int, default=steps)
    parsers[scale].add_argument("devices", type=int, nargs="*", default=[8, 64, 256])
    parsers[memory].add_argument("--minutes", type=int, default=10)
    parsers[loading].add_argument("data", type=Path)
    parsers[loading].add_argument("--config", default="personal")
    parsers[batch].add_argument("data", type=Path)
    parsers[batch].add_argument("-o", "--output", type=Path, required=True, help="run it again to resume")
    parsers[batch].add_argument("--learning-rate", type=float, default=3e-4, help="at batch 16")
    parsers[cache].add_argument("--shards", type=int, default=512, help="512 hold 50 hours")
    parsers[cache].add_argument("--seconds", type=float, default=5)
    options = parser.parse_args()
    options.job(options)


if __name__ == "__main__":
    main()
