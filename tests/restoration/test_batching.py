"""The host's way of answering calls."""

import jax.numpy as jnp
import numpy as np
import pytest

from loudar_jax.hybrid.waveform.calls import Call
from loudar_jax.restoration import batching


def scaled(gain, row):
    return gain * jnp.sort(row), None


def task(gain, value, wanted=True):
    (answer,) = yield [Call(scaled, (gain,), (np.full(1000, value, np.float32),), wanted, np.zeros(1000))]
    return answer.result[0]


@pytest.mark.parametrize(("memory", "sizes"), [(1e9, [8]), (8e4, [2]), (10, [1])])
def test_a_card_takes_as_many_rows_as_its_memory_holds(monkeypatch, memory, sizes):
    """A row takes 8 kB for two batches of its result, and some more for its work."""
    batcher, used, compiled = batching.Batcher(64), [], batching.Batcher._compiled
    monkeypatch.setattr(batcher, "_memory", memory)
    monkeypatch.setattr(batcher, "_compiled", lambda *given: used.append(compiled(batcher, *given)) or used[-1])
    gain = np.float32(2)
    assert batcher.run([task(gain, value, value != 3) for value in range(7)]) == [0, 2, 4, 0, 8, 10, 12]
    assert [rows for rows, _ in used] == sizes


def test_what_no_task_wants_is_never_traced():
    def unwanted():
        (answer,) = yield [Call(lambda: 1 / 0, (), (), False, "as it was")]
        return answer.result

    assert batching.Batcher().run([unwanted()]) == ["as it was"]
