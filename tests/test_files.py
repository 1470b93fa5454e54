import errno
import os
import signal
import subprocess
import sys

import pytest

from loudar_jax.errors import LoudarError
from loudar_jax.storage.atomic import atomic_file, atomic_folder


@pytest.mark.parametrize(
    ("failure", "seen"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), LoudarError)]
)
def test_a_failed_write_leaves_the_old_file_alone(tmp_path, failure, seen):
    path = tmp_path / "take.wav"
    path.write_text("old")
    with pytest.raises(seen), atomic_file(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("take.wav", "old")]


_TERMINATED = """
import pathlib, signal, sys
from loudar_jax import cli
from loudar_jax.storage import atomic
from loudar_jax.storage.locations import scratch_folder

@cli.app.command()
def write():
    with scratch_folder() as scratch, atomic.atomic_file(pathlib.Path(sys.argv[1], "a.wav")) as temporary:
        temporary.touch(), (scratch / "copy").touch()
        signal.raise_signal(signal.SIGTERM)

cli.main(["write"])
"""


def test_sigterm_leaves_nothing_behind(tmp_path):
    done = subprocess.run([sys.executable, "-c", _TERMINATED, tmp_path], env=os.environ | {"TMPDIR": str(tmp_path)})
    assert (done.returncode, list(tmp_path.iterdir())) == (-signal.SIGTERM, [])


def test_a_folder_with_content_is_never_replaced(tmp_path):
    (tmp_path / "prior").mkdir()
    (tmp_path / "prior" / "mine").touch()
    with pytest.raises(LoudarError, match="prior"), atomic_folder(tmp_path / "prior") as temporary:
        (temporary / "new").touch()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["mine", "prior"]
