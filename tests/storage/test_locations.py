from pathlib import Path

import pytest

from loudar_jax.errors import UsageError
from loudar_jax.storage import locations
from loudar_jax.storage.atomic import atomic_folder, write_text
from loudar_jax.storage.locations import beside, locate
from loudar_jax.training.config import load_config
from loudar_jax.training.preparing.places import places_of


@pytest.fixture(autouse=True)
def clients(monkeypatch):
    """Nothing here opens a bucket, so any installed package can stand for its client."""
    for scheme, client in locations.CLIENTS.items():
        monkeypatch.setitem(locations.CLIENTS, scheme, client._replace(package="json"))


@pytest.mark.parametrize("given", ["gs://bucket/my run#1?", "GS://bucket/my run#1?/", Path("gs://bucket/my run#1?")])
def test_an_address_stays_one(given):
    assert str(beside(locate(given), ".training") / "a") == "gs://bucket/my run#1?.training/a"
    with pytest.raises(TypeError):
        Path(locate(given))


@pytest.mark.parametrize("name", ["take.wav", "take: 1/a.wav", "C://takes", "./gs:/takes"])
def test_a_path_stays_one(name):
    assert locate(name) == Path(name)


def test_a_file_address_is_a_path(tmp_path):
    assert locate((tmp_path / "my take é.wav").as_uri()) == tmp_path / "my take é.wav"


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("https://host/a.wav", "not supported"),
        ("s3://", "BUCKET"),
        ("gs://a/../b", "BUCKET"),
        ("file://host/a", "three"),
    ],
)
def test_what_cannot_be_served_is_refused(given, cause):
    with pytest.raises(UsageError, match=cause):
        locate(given)


def test_a_missing_client_is_named(monkeypatch):
    monkeypatch.setitem(locations.CLIENTS, "s3", locations.CLIENTS["s3"]._replace(package="not_installed"))
    with pytest.raises(UsageError, match="needs the s3 extra"):
        locate("s3://bucket/a")


def test_checkpoints_go_only_where_orbax_can_keep_them():
    places = places_of(locate("gs://bucket/me"), load_config(), 2)
    assert [str(folder) for folder in places.checkpoints] == [
        "gs://bucket/me.training/checkpoints",
        "gs://bucket/me.training/checkpoints-refiner",
    ]
    with pytest.raises(UsageError, match=r"Set checkpoint\.folder"):
        places_of(locate("s3://bucket/me"), load_config(), 1)
    with pytest.raises(UsageError, match="whole bucket"):
        places_of(locate("gs://bucket"), load_config(), 1)


def test_a_local_writer_makes_no_folder_of_an_address(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match="local path"):
        write_text(Path("gs://bucket/a.txt"), "")
    with pytest.raises(UsageError, match="local path"), atomic_folder(Path("s3://bucket/prior")):
        pass
    assert not list(tmp_path.iterdir())
