"""Measure how much a recording was changed, while its result streams past."""

from collections.abc import Iterable, Iterator

import numpy as np

from loudar_jax.audio.blocks import in_even_blocks
from loudar_jax.restoration.recording import Recording

UNCHANGED_DB = -120.0  # JSON has no minus infinity


class Change:
    def __init__(self, recording: Recording) -> None:
        self._recording, self._input_energy, self._change_energy = recording, 0.0, 0.0

    def measuring(self, restored: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Pass the restored samples on."""
        restored = iter(restored)
        streams = (in_even_blocks(each, self._recording.samples) for each in (restored, self._recording.blocks()))
        for after, before in zip(*streams, strict=True):
            self._input_energy += np.square(before, dtype=np.float64).sum()
            self._change_energy += np.square(after - before, dtype=np.float64).sum()
            yield after
        yield from restored  # It holds no more samples, but must run to its end.

    @property
    def decibels(self) -> float:
        """The power of the change over the input's."""
        if not (self._change_energy and self._input_energy):
            return UNCHANGED_DB
        return max(UNCHANGED_DB, round(10 * float(np.log10(self._change_energy / self._input_energy)), 1))
