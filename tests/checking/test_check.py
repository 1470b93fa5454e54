import json
import os

import pytest

from loudar_jax.checking import trials
from loudar_jax.checking.verdicts import describe_machine, run_checks
from loudar_jax.models import dit


def test_a_wrong_result_is_caught(monkeypatch):
    attend = dit.attend
    monkeypatch.setattr(dit, "attend", lambda q, k, v, precision: attend(1.02 * q, k, v, precision))
    (verdict,) = run_checks(describe_machine("float32"), True, ["denoiser"])
    assert not verdict["passed"]
    assert 20 < verdict["agreement_db"] < verdict["least_db"]


@pytest.mark.slow
def test_the_command_reports_every_check_and_fails_if_one_does(loudar, monkeypatch):
    monkeypatch.setitem(trials.TRIALS, "m2l", lambda setting: 1 / 0)
    monkeypatch.setenv("JAX_COORDINATOR_ADDRESS", "127.0.0.1:1")  # Joining would fail, for want of the other two.
    monkeypatch.setattr(os, "environ", dict(os.environ))
    outcome = loudar("check", "--quick", "--json", "--precision", "bfloat16")
    report = json.loads(outcome.stdout)
    assert (outcome.status, report["platform"], report["devices"]) == (1, "cpu", 1)
    passed = {check["name"]: check["passed"] for check in report["checks"]}
    assert passed == {"fft": True, "denoiser": True, "m2l": False, "sampler": True, "restore": True, "training": True}
