"""The launch script, against stand-ins for `loudar` and for the schedulers' programs."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

LAUNCH = Path(__file__).parents[2] / "scripts" / "launch"
AWKWARD = "my takes; $(date) 'é'"
STAND_INS = {
    "loudar": 'echo "${JAX_PROCESS_ID:-}|${JAX_LOCAL_DEVICE_IDS:-}|$1|$2"; exit "${STATUS:-0}"',
    "sbatch": "SLURM_JOB_ID=7 SLURM_JOB_NODELIST=nodes bash",
    "srun": 'while [[ $1 == --* ]]; do shift; done; SLURM_PROCID=5 SLURM_LOCALID=1 "$@"',
    "scontrol": 'echo "$@"',
    "gcloud": 'cd "$WORKER"; last=${!#}; case $4 in scp) cp "$5" "${6#*:}";; *) SECRET= bash -c "${last#*=}";; esac',
    # It runs until the pipe `go` has been opened and closed.
    "waiting": 'echo "$LOUDAR_CLUSTER|$SECRET|$2|$(ls configs/paper_singing.py)"; cat "$WORKER/go"',
    "slow": "trap 'sleep 0.2; echo saved; exit 143' TERM; echo ready; while true; do sleep 0.05; done",
}
COMPUTE_ENGINE = """#!/usr/bin/env bash
case $2 in
    instance-groups) echo "${@:5}" >"$ZONES/listed"; printf 'projects/p/zones/us-central1-c/instances/w-%s\\n' 0 1 ;;
    scp) cp "$3" "$ZONES/${5#--zone=}/${4/:/\\/}" ;;
    ssh) cd "$ZONES/${4#--zone=}/$3" && bash -c "${5#--command=}" ;;
    *) exit 9 ;;
esac
"""

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")


@pytest.fixture
def launch(tmp_path):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def start(*arguments, **variables):
        environment = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", **variables}
        return subprocess.Popen([LAUNCH, *arguments], env=environment, stdout=subprocess.PIPE, encoding="utf-8")

    return start


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        (["here"], ["|"]),
        (["local", "2"], ["0|", "1|"]),
        (["slurm", "2", "4"], ["5|1"]),
        (["slurm", "2", "0"], ["5|"]),
    ],
)
def test_arguments_arrive_as_they_were_typed(launch, where, expected):
    process = launch(*where, AWKWARD, "-o", "prior")
    assert sorted(process.communicate()[0].splitlines()) == [f"{start}|train|{AWKWARD}" for start in expected]
    assert process.returncode == 0


@pytest.mark.parametrize(("status", "requeued"), [("143", True), ("1", False)])
def test_slurm_requeues_only_a_stopped_run(launch, status, requeued):
    assert ("requeue 7" in launch("slurm", "1", "1", "data", STATUS=status).communicate()[0]) == requeued


@pytest.mark.skipif(not (shutil.which("flock") and shutil.which("setsid")), reason="a worker runs Linux")
def test_a_pod_gets_the_checkout_and_chosen_variables_and_runs_on_after_the_launch(launch, tmp_path):
    (worker := tmp_path / "worker").mkdir()
    os.mkfifo(worker / "go")
    call = "--env", "SECRET", "tpu", "pod", "zone", AWKWARD
    variables = {"LOUDAR": "waiting", "WORKER": str(worker), "SECRET": "a 'key'"}
    assert "key" not in launch("--print", *call, **variables).communicate()[0]
    assert launch(*call, **variables).wait(60) == 0
    with (worker / "go").open("w"):
        assert (worker / "loudar-run/log").read_text("utf-8") == f"auto|a 'key'|{AWKWARD}|configs/paper_singing.py\n"
        assert os.getsid(int((worker / "loudar-run/pid").read_text())) != os.getsid(0)
        assert launch(*call, **variables).wait(60) == 1


@pytest.mark.skipif(not (shutil.which("flock") and shutil.which("setsid")), reason="a worker runs Linux")
@pytest.mark.parametrize(("place", "scope"), [("us-central1-c", "--zone"), ("us-central1", "--region")])
def test_an_instance_group_starts_on_every_worker_or_on_none(launch, tmp_path, place, scope):
    (tmp_path / "gcloud").write_text(COMPUTE_ENGINE)
    workers = [tmp_path / "us-central1-c" / name for name in ("w-0", "w-1")]
    for worker in workers:
        worker.mkdir(parents=True)
    call, variables = ("mig", "pod", place, "data"), {"LOUDAR": "waiting", "ZONES": str(tmp_path), "WORKER": ".."}
    (workers[0] / "loudar-run").touch()  # so that it cannot install
    assert launch(*call, **variables).wait(60) == 1
    assert not (workers[1] / "loudar-run/log").exists()
    assert (tmp_path / "listed").read_text() == f"pod {scope}={place} --uri\n"

    (workers[0] / "loudar-run").unlink()
    for worker in workers:
        os.mkfifo(worker / "go")
    assert launch(*call, **variables).wait(60) == 0
    for worker in workers:
        with (worker / "go").open("w"):
            assert (worker / "loudar-run/log").read_text().startswith("auto||data|")


def test_a_local_cluster_is_stopped_and_waited_for(launch):
    process = launch("local", "2", "data", LOUDAR="slow")
    assert [process.stdout.readline() for _ in range(2)] == ["ready\n"] * 2
    process.send_signal(signal.SIGTERM)
    assert process.communicate(timeout=60)[0] == "saved\n" * 2
    assert process.returncode == 143
