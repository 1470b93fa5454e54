from typing import ClassVar

import numpy as np
import pytest
from flax import struct

from loudar_jax.codecs.codec import Codec
from loudar_jax.errors import LoudarError
from loudar_jax.training.config import load_config
from loudar_jax.training.data import cache
from loudar_jax.training.data.cache import Cache, CachedExamples, Shard
from loudar_jax.training.data.examples import Recipe
from loudar_jax.training.events import Events
from tests.training.tiny import make_corpus, read, tone, write

RECIPE = Recipe(samples=800, rate=16_000, level=0.1, augment=None, pairs="none", chain={})


@struct.dataclass
class Framing(Codec):
    gain: float
    name: ClassVar[str] = "framing"

    def encode(self, mono):
        return self.gain * mono.reshape(-1, 100)


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Returns the shards, and the performer of each one that had to be encoded."""
    make_corpus(tmp_path / "data")
    write_shard, encoded = cache._write_shard, []
    monkeypatch.setattr(cache, "_write_shard", lambda *args: encoded.append(args[0].performer) or write_shard(*args))

    def run(gain=1.0, copies=1, events=None):
        encoded.clear()
        recordings, folder = read(tmp_path / "data"), tmp_path / "cache"
        shards = Cache(recordings, RECIPE, Framing(gain), load_config(), copies, folder).build(events or Events())
        return shards, [*encoded]

    return run


def test_shards_hold_the_levelled_audio_in_order(build):
    shards, _ = build()
    assert [(shard.performer, shard.examples) for shard in shards] == [
        ("ann", 32),
        ("ann", 14),
        ("bob", 30),
        ("cat", 10),
    ]
    np.testing.assert_allclose(np.load(shards[-1].path).ravel(), tone(0.5, 550, gain=0.1 * 2**0.5), atol=1e-4)


def test_only_what_changed_is_encoded_again(build, tmp_path):
    build()
    assert build()[1] == []
    write(tmp_path / "data" / "cat" / "take.wav", tone(0.5, 600))
    assert build()[1] == ["cat"]
    assert len(build(copies=2)[1]) == 4
    assert len(build(gain=2.0)[1]) == 4


def test_an_interrupted_build_resumes(build):
    def interrupt(phase, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        build(events=Events(advance=interrupt))
    assert build()[1] == ["bob", "cat"]


def test_latents_that_are_not_finite_are_never_stored(build, tmp_path):
    with pytest.raises(LoudarError, match="not finite"):
        build(gain=np.nan)
    assert not list(tmp_path.rglob("*.npy"))


@pytest.mark.parametrize(("balance", "share"), [(0, 1 / 2), (1, 1 / 10)])
def test_performers_are_balanced(tmp_path, balance, share):
    shards = [Shard(tmp_path / f"{i}.npy", name, n) for i, (name, n) in enumerate([("a", 6), ("a", 3), ("b", 1)])]
    for shard in shards:
        np.save(shard.path, np.full((shard.examples, 1), shard.performer == "b", np.float32))
    drawn = CachedExamples(shards, balance)([np.random.default_rng(seed) for seed in range(800)])
    assert drawn.mean() == pytest.approx(share, abs=0.05)


def test_an_example_is_the_row_that_its_generator_draws(build):
    shards, _ = build()
    rows = np.concatenate([np.load(shard.path) for shard in shards])
    ends = np.cumsum([shard.examples for shard in shards])
    for seed, example in enumerate(CachedExamples(shards, 1.0)([np.random.default_rng(seed) for seed in range(30)])):
        rng = np.random.default_rng(seed)
        shard = np.searchsorted(ends, rng.random() * len(rows))
        row = ends[shard] - shards[shard].examples + rng.integers(shards[shard].examples)
        np.testing.assert_array_equal(example, rows[row])


def test_a_damaged_shard_is_named(build):
    shard = build()[0][0]
    opened_before = CachedExamples([shard], 1.0)
    shard.path.write_bytes(shard.path.read_bytes()[:200])
    with pytest.raises(LoudarError, match=shard.path.name):
        CachedExamples([shard], 1.0)
    with pytest.raises(LoudarError, match=shard.path.name):
        opened_before([np.random.default_rng(0)])
