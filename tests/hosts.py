"""Processes on this machine that stand for the hosts of a cluster."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def run_hosts(homes, arguments, moment="never", devices=1):
    """Run `loudar` in each folder, with a cache of its own. Returns statuses and stderr. The first is signalled."""
    common = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "LOUDAR_CLUSTER": ""}
    if len(homes) > 1:
        common |= {"JAX_COORDINATOR_ADDRESS": f"127.0.0.1:{free_port()}", "JAX_NUM_PROCESSES": str(len(homes))}
    if devices * len(homes) > 1:  # These are not compared bit for bit, so they can skip the slow part of compiling.
        common["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    running = []
    try:
        for index, home in enumerate(homes):
            home.mkdir(exist_ok=True)
            command = [sys.executable, Path(__file__).with_name("signalled.py"), "never" if index else moment]
            own = {"JAX_PROCESS_ID": str(index), "LOUDAR_CACHE": str(home / "cache")}
            with (home / "stderr").open("w") as log:
                running.append(
                    subprocess.Popen([*command, *map(str, arguments)], env=common | own, cwd=home, stderr=log)
                )
        if running[0].wait(900) != -signal.SIGKILL:
            for process in running:
                process.wait(900)
    finally:
        for process in running:
            process.kill()
    return [process.wait() for process in running], "".join((home / "stderr").read_text() for home in homes)
