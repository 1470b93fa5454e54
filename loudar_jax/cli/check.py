"""`loudar check`."""

import json
import os
import sys
from typing import Annotated, Any

import typer

from loudar_jax.cli.terminal import say


def check(
    quick: Annotated[bool, typer.Option("--quick", help="Small networks, and a restore without the stages.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one line of JSON, for a bug report.")] = False,
    precision: Annotated[str, typer.Option(metavar="auto|float32|bfloat16", help="Of the products.")] = "auto",
) -> None:
    """Run the main programs on this machine's devices, and compare them with the CPU. It needs no data or network."""
    from loudar_jax.backend.distributed import stay_alone
    from loudar_jax.checking.verdicts import describe_machine, run_checks
    from loudar_jax.cli.start_up import prepare_process

    stay_alone()
    for name in ("LOUDAR_CLUSTER", "JAX_COORDINATOR_ADDRESS"):  # or its training would wait for the other hosts
        os.environ.pop(name, None)
    prepare_process()
    machine, checks = describe_machine(precision), []
    say("{devices} × {device_kind}, in {precision}: {matmul_gflops:,} GFLOP/s of matmul on each.".format(**machine))
    say("Working out the references on the CPU first.")
    for verdict in run_checks(machine, quick):
        checks.append(verdict)
        if not as_json:
            print(_line(verdict), flush=True)
    if as_json:
        print(json.dumps(machine | {"quick": quick, "checks": checks}))
    sys.exit(int(not all(verdict["passed"] for verdict in checks)))


def _line(verdict: dict[str, Any]) -> str:
    head = f"{verdict['name']:9} {'passed' if verdict['passed'] else 'FAILED'}"
    if "error" in verdict:
        return f"{head}  {verdict['error']}"
    forms = {"matmul_share": "{:4.0%} of matmul speed", "peak_gb": "peak {:.1f} GB"}
    costs = [form.format(verdict[name]) for name, form in forms.items() if verdict[name] is not None]
    figures = "agrees to {agreement_db:3.0f} dB (needs {least_db:.0f})  {seconds:8.3f} s".format(**verdict)
    return "  ".join([head, figures, *costs])
