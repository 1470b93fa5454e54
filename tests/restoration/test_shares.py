from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.audio.writing import write_audio
from loudar_jax.errors import UsageError
from loudar_jax.restoration.files.folders import restore_files
from loudar_jax.restoration.files.shares import slurm_shard, take_share
from loudar_jax.storage.locations import local_files
from tests.tiny_priors import voice


def in_array(monkeypatch, *numbers):
    for name, number in zip(("ID", "COUNT", "MIN", "MAX", "STEP"), numbers, strict=True):
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(number))


def takes(folder):
    """The longest is the smallest file."""
    write_audio(folder / "b.flac", voice(0.7, 8_000), 8_000)
    for name in "acd":
        write_audio(folder / f"{name}.wav", voice(0.2, seed=ord(name)), 48_000)
    return folder


@given(st.lists(st.integers(0, 99), max_size=30), st.integers(1, 9))
def test_shares_hold_everything_once_and_differ_by_one_item_at_most(seconds, count):
    shares = [take_share(range(len(seconds)), seconds.__getitem__, (index, count)) for index in range(count)]
    assert sorted(item for share in shares for item in share) == list(range(len(seconds)))
    loads = [sum(seconds[item] for item in share) for share in shares]
    assert max(loads) - min(loads) <= max(seconds, default=0)


def test_shards_go_by_duration_and_make_up_the_whole(tmp_path, halving):
    restore_files(takes(tmp_path / "in"), tmp_path / "whole", halving, batch_size=1)

    def run(index):
        outcomes = restore_files(tmp_path / "in", tmp_path / "parts", halving, batch_size=1, shard=(index, 2))
        return [outcome.source.name for outcome in outcomes if not outcome.skipped]

    assert [run(0), run(1)] == [["b.flac"], ["a.wav", "c.wav", "d.wav"]]
    (tmp_path / "parts" / "c.wav").unlink()
    assert run(1) == ["c.wav"]
    whole, parts = (
        [path.read_bytes() for path in local_files(tmp_path / name).values()] for name in ("whole", "parts")
    )
    assert parts == whole


@pytest.mark.parametrize(
    ("array", "shard"), [((1, 4, 1, 4, 1), (0, 4)), ((8, 3, 0, 8, 4), (2, 3)), ((3, 1, 3, 3, 1), None)]
)
def test_a_task_finds_its_place_in_a_slurm_array(monkeypatch, array, shard):
    in_array(monkeypatch, *array)
    assert slurm_shard() == shard


def test_the_command_takes_its_share_of_a_folder_and_traces_it(command, monkeypatch):
    takes(Path("in"))
    in_array(monkeypatch, 1, 2, 1, 2, 1)
    assert "share 0/2" in command("in", "--profile", "trace").stderr
    assert list(local_files(Path("in.restored"))) == ["b.flac"]
    assert list(Path("trace/shard-0-0").glob("plugins/profile/*/*.xplane.pb"))
    in_array(monkeypatch, 2, 2, 1, 2, 1)
    assert "finished already" in command("in", "--shard", "0/2").stderr
    assert "finished already" in command("in/b.flac", "-o", "in.restored").stderr
    in_array(monkeypatch, 5, 3, 1, 7, 1)
    assert "not evenly numbered" in command("in").stderr


def test_a_wrong_shard_is_refused(command):
    assert [command("in", "--shard", text).status for text in ("2/2", "1", "0/0", "-1/2")] == [2] * 4
    with pytest.raises(UsageError, match="shard"):
        restore_files("in", shard=(2, 2))
