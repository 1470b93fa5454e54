import pytest

from loudar_jax.priors.folder import write_folder
from tests.tiny_priors import Halving, tiny_prior


@pytest.fixture(scope="session")
def mel_prior():
    return tiny_prior()


@pytest.fixture(scope="session")
def m2l_prior():
    return tiny_prior("m2l", "regressor")  # quick to compile; test_processes.py runs the sampler on M2L


@pytest.fixture(params=["mel_prior", "m2l_prior"])
def prior(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def halving(mel_prior):
    return Halving(mel_prior.typed, mel_prior.weights, mel_prior.codec)


@pytest.fixture(scope="session")
def prior_folder(mel_prior, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prior")
    write_folder(folder, mel_prior.typed, mel_prior.weights, "Random weights.")
    return folder


@pytest.fixture
def command(loudar, prior_folder, tmp_path, monkeypatch):
    """`loudar restore` with the tiny mel prior, run in `tmp_path`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("loudar_jax.cli.start_up.prepare_process", lambda: None)
    return lambda *arguments: loudar("restore", "--prior", prior_folder, *arguments)
