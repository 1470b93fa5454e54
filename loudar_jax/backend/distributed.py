"""Joining the processes of a cluster. Nothing is detected or contacted unless the environment asks for it."""

import os

import jax

from loudar_jax.errors import LoudarError, UsageError, first_line

_BY_HAND = ("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID")
_LOOPBACK = ("127.0.0.1:", "localhost:", "[::1]:")


def stay_alone() -> None:
    """Use only this host's chips. On one worker of a pod, the TPU's runtime would wait for all the others."""
    os.environ.update(TPU_PROCESS_BOUNDS="1,1,1", TPU_HOST_BOUNDS="1,1,1")


def join_cluster(wait_at_exit: int = 300) -> None:
    """Join `jax.distributed` if the environment describes a cluster. Call it before any other use of JAX.

    Set JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID in each process, or else LOUDAR_CLUSTER=auto,
    which lets JAX find them from Slurm, Open MPI, Kubernetes or a TPU pod's metadata.

    A process that has finished waits `wait_at_exit` seconds for the others.
    """
    if jax.distributed.is_initialized():
        return
    address, count, index = (os.environ.get(name, "") for name in _BY_HAND)
    cluster = os.environ.get("LOUDAR_CLUSTER", "")
    if cluster not in ("", "auto"):
        raise UsageError(f"LOUDAR_CLUSTER={cluster}: expected auto, or leave it unset.")
    if not (cluster or address):
        return
    if not cluster and not (count.isdecimal() and index.isdecimal() and int(index) < int(count)):
        raise UsageError(f"{_BY_HAND[0]} is set: also set {_BY_HAND[1]} to N, and {_BY_HAND[2]} to 0 up to N-1.")
    jax.config.update("jax_enable_preemption_service", False)  # It would take SIGTERM for itself.
    # Only process 0 writes the compile cache. If it alone finds a program there, the others wait for its autotuning.
    if "xla_gpu_shard_autotuning" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} --xla_gpu_shard_autotuning=false".strip()
    try:
        if cluster:
            jax.distributed.initialize(shutdown_timeout_seconds=wait_at_exit)
        else:
            jax.distributed.initialize(
                address,
                int(count),
                int(index),
                cluster_detection_method="deactivate",
                shutdown_timeout_seconds=wait_at_exit,
                # JAX would listen on every interface, even for processes on one machine.
                coordinator_bind_address=address if address.startswith(_LOOPBACK) else None,
            )
    except (RuntimeError, ValueError) as error:
        raise LoudarError(f"Cannot join the cluster ({first_line(error)}). Check {', '.join(_BY_HAND)}.") from error
