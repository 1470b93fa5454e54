"""What needs a process of its own: simulated devices, a cluster, signals and the compile cache."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.writing import write_audio
from loudar_jax.priors.codec_files import save_codec
from loudar_jax.priors.folder import write_folder
from loudar_jax.restoration.files.folders import restore_files
from tests.tiny_priors import snr_db, tiny_prior, voice

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
COLLECTIVE = r"all-reduce|all-gather|all-to-all|reduce-scatter|collective-(permute|broadcast)"


@pytest.fixture(scope="session")
def user_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def start(user_cache):
    started = []
    # A shell's background job ignores Ctrl-C, and children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)

    def run(*arguments, **variables):
        environment = {**os.environ, "LOUDAR_CACHE": str(user_cache), **variables}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        call = [sys.executable, "-m", "loudar_jax", "restore", *map(str, arguments)]
        # Its stdin stays open and empty, so that a read would hang.
        started.append(
            subprocess.Popen(call, env=environment, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield run
    signal.signal(signal.SIGINT, inherited)
    for process in started:
        process.kill()
        process.communicate()


def finish(process):
    process.wait(timeout=600)
    return process.returncode, process.stderr.read()


def clips(folder):
    for seed, seconds in enumerate([0.05, 1.7, 0.4, 0.9]):
        audio = voice(seconds, seed=seed)
        write_audio(folder / f"{seed}.wav", np.stack([audio, audio[::-1]], axis=1) if seed == 2 else audio, 48_000)
    return folder


@pytest.mark.parametrize(("codec", "steps"), [("mel", 30), ("m2l", 10)])
def test_one_at_a_time_batched_and_four_devices_agree(start, tmp_path, codec, steps):
    prior, folder = tiny_prior(codec, steps=steps), tmp_path / "prior"
    write_folder(folder, prior.typed, prior.weights, "")
    if codec != "mel":
        save_codec(prior.codec, folder)
    clips(tmp_path / "in")
    sharded = start(tmp_path / "in", "-o", tmp_path / "sharded", "--prior", folder, JAX_NUM_CPU_DEVICES="4")
    restore_files(tmp_path / "in", tmp_path / "batched", prior, batch_size=3)
    alone = restore_files(tmp_path / "in", tmp_path / "alone", prior, batch_size=1)
    assert finish(sharded)[0] == 0
    for way in ("batched", "sharded"):
        worst = min(snr_db(read_audio(o.output)[0], read_audio(tmp_path / way / o.output.name)[0]) for o in alone)
        print(f"{codec} {way}: {worst:.0f} dB")
        assert worst > 40


@pytest.mark.parametrize("codec", ["mel", "m2l"])
def test_batched_restoration_has_no_collective(tmp_path, codec):
    """The dump holds each program as compiled for four devices. A sum over them shows that the search can fail."""
    program = f"""
import jax, numpy as np, loudar_jax as lj
from tests.tiny_priors import tiny_prior, voice
prior = tiny_prior("{codec}", "hybrid" if "{codec}" == "mel" else "diffusion")
prior = prior.with_settings({{"repair.clipping": True}} if prior.spec["repair"] else {{}})
list(lj.restore_many([(voice(0.2, seed=seed), 48_000) for seed in range(8)], prior, batch_size=8))
rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
def control(x): return x.sum()
jax.jit(control)(jax.device_put(np.ones(4), rows))
"""
    variables = {"JAX_NUM_CPU_DEVICES": "4", "XLA_FLAGS": f"--xla_dump_to={tmp_path} --xla_dump_hlo_as_text"}
    variables["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # A kept program is not dumped.
    subprocess.run([sys.executable, "-c", program], env=os.environ | variables, cwd=ROOT, check=True)
    texts = {path.name: path.read_text() for path in tmp_path.glob("*after_optimizations.txt")}
    sharded = [
        name
        for name, text in texts.items()
        if re.search("_(encode|estimate|decode)", name) and "num_partitions=4" in text
    ]
    assert len(sharded) >= 3  # encoding, the sampler and decoding
    talking = [name for name, text in texts.items() if re.search(COLLECTIVE, text)]
    assert ["control" in name for name in talking] == [True]


@pytest.mark.parametrize("own_shards", [False, True])
def test_the_processes_of_a_cluster_split_the_files_once(start, tmp_path, prior_folder, mel_prior, own_shards):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        cluster = {"JAX_COORDINATOR_ADDRESS": f"127.0.0.1:{free.getsockname()[1]}", "JAX_NUM_PROCESSES": "2"}
    call = [clips(tmp_path / "in"), "-o", tmp_path / "out", "--prior", prior_folder]
    calls = {index: [*call, "--shard", f"{index}/2"] if own_shards else call for index in "01"}
    ends = [finish(process) for process in [start(*calls[index], **cluster, JAX_PROCESS_ID=index) for index in "01"]]
    assert [(status, said.count("Wrote")) for status, said in ends] == [(0, 1), (0, 3)], ends  # 1.7 s, and 1.35 s
    for outcome in restore_files(tmp_path / "in", tmp_path / "alone", mel_prior):
        assert snr_db(read_audio(outcome.output)[0], read_audio(tmp_path / "out" / outcome.output.name)[0]) > 40


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_partial_output(start, tmp_path, prior_folder, user_cache, stop):
    write_audio(tmp_path / "a.wav", voice(600, 8_000), 8_000)
    (scratch := tmp_path / "tmp").mkdir()
    call = tmp_path / "a.wav", "-o", tmp_path / "out/", "--prior", prior_folder, "--steps", 1
    process = start(*call, TMPDIR=str(scratch))
    while not (tmp_path / "out").exists():  # made once the first windows are done
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    process.send_signal(stop)
    status, said = finish(process)
    assert status == -stop
    assert "Traceback" not in said
    assert not list((tmp_path / "out").iterdir())
    assert stop == signal.SIGKILL or not list(scratch.iterdir())
    assert list((user_cache / "compiled").iterdir())
