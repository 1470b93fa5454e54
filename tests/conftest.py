import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

# Set before JAX loads, and inherited by the processes that tests start.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "1"  # or the first command that a worker runs would decide it
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command sets it. Its threads would spin on the other worker's core

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


class Outcome(NamedTuple):
    status: int
    stdout: str
    stderr: str


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings, presets and scored clips, which are not part of the repository."""
    folder = os.environ.get("LOUDAR_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set LOUDAR_TEST_DATA to the folder that holds audio/, diffvox/ and yardstick/")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests neither read nor fill the user's cache."""
    os.environ["LOUDAR_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def loudar(capsys, monkeypatch):
    """Run the command in this process: `loudar("restore", path).status`."""
    from loudar_jax.cli import main, terminal

    monkeypatch.setattr(terminal, "LOG_EVERY_SECONDS", 86_400)  # or what it prints would depend on the machine's speed

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def no_rank_promotion():
    import jax

    with jax.numpy_rank_promotion("raise"):
        yield
